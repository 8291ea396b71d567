// What was measured and estimated, by date. Dragging across a chart chooses that range.
import { byId, date, element, get, request } from "./page.js";

const POINTS = 800, HEIGHT = 200, GAP_S = 1800;
// Title, unit, and each line's label, field and factor.
const CHARTS = [
  ["State of charge", "%", [["Ours", "soc", 100], ["at least", "soc_lo", 100], ["at most", "soc_hi", 100], ["The BMS's", "bms_soc", 100]]],
  ["Voltage", "V", [["Voltage", "voltage_v", 1]]],
  ["Current", "A, positive charges", [["Current", "current_a", 1]]],
  ["Power", "W, positive charges", [["Power", "power_w", 1]]],
  ["Temperature", "°C", [["Temperature", "temperature_c", 1]]],
];
let packId, plots = [], asked = 0, trueDates = true;

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];
const steps = (values) => values.slice(1).map((value, at) => value - values[at]);
const localText = (unix) => new Date(1000 * unix - 60000 * new Date(1000 * unix).getTimezoneOffset()).toISOString().slice(0, 16);

function query() {
  if (byId("range").value !== "dates") return `seconds=${byId("range").value}`;
  const [from, to] = ["from", "to"].map((id) => Date.parse(byId(id).value) / 1000);
  return `from=${Math.max(from || 1, 1)}${to ? `&to=${Math.max(to + 59, 1)}` : ""}`;
}

// A file's old rows and a simulation's all come at once, so their dates are counted back from the last.
function datesOf({ time_s: times, unix_s: dates }) {
  const waits = steps(dates), spans = steps(times);
  trueDates = times.length < 2 || (waits.every((wait) => wait >= 0) && median(waits.map((wait, at) => wait / spans[at])) > 0.5);
  return trueDates ? dates : times.map((time) => dates.at(-1) + time - times.at(-1));
}

// With a row of unknowns in each gap, so that no line is drawn across it.
function columns(history) {
  const dates = datesOf(history), longest = Math.max(GAP_S, 3 * (median(steps(dates)) ?? 0));
  const places = dates.flatMap((unix, at) => (unix - dates[at - 1] > longest ? [null, at] : [at]));
  const along = (name, factor) => places.map((at) => (at == null || history[name][at] == null ? null : factor * history[name][at]));
  return { x: places.map((at, place) => dates[at ?? places[place + 1]] - (at == null)), along };
}

// The places of the values that have no neighbour to draw a line to.
const lone = (values) => values.flatMap((value, at) => (value != null && values[at - 1] == null && values[at + 1] == null ? [at] : []));

function newPlot(holder, lines) {
  const axis = { stroke: colour("soft"), grid: { stroke: colour("rule"), width: 1 }, ticks: { show: false } };
  const series = lines.map(([label, name]) => ({
    label,
    stroke: colour(name === "bms_soc" ? "other" : "line"),
    width: /_(lo|hi)$/.test(name) ? 0 : 1.5,
    points: { show: false, size: 3, filter: (plot, at) => (/_(lo|hi)$/.test(name) ? null : lone(plot.data[at])) },
    value: (_, value) => (value == null ? "–" : value.toFixed(Math.abs(value) < 100 ? 2 : 0)),
  }));
  const banded = lines.length > 1;
  const options = {
    width: holder.clientWidth,
    height: HEIGHT,
    series: [{ label: "Date", value: (_, unix) => (unix == null ? "–" : date(unix)) }, ...series],
    bands: banded ? [{ series: [3, 2], fill: `${colour("line")}33` }] : [],
    scales: banded ? { y: { range: [0, 100] } } : {},
    axes: [{ ...axis, space: 70 }, { ...axis, size: 58 }],
    cursor: { sync: { key: "history" }, drag: { setScale: false } },
    hooks: { setSelect: [choose] },
  };
  return new uPlot(options, [[], ...lines.map(() => [])], holder);
}

function choose(plot) {
  const { left, width } = plot.select;
  plot.setSelect({ width: 0, height: 0 }, false);
  if (width < 5 || !trueDates) return;
  [byId("from").value, byId("to").value] = [left, left + width].map((place) => localText(plot.posToVal(place, "x")));
  byId("range").value = "dates";
  changed();
}

export function setUpHistory(id) {
  packId = id;
  asked++;
  plots.forEach((plot) => plot.destroy());
  const holders = id ? CHARTS.map(() => element("div")) : [];
  const caption = ([title, unit]) => element("figcaption", `${title} `, "", element("small", unit));
  byId("history").replaceChildren(...holders.map((holder, at) => element("figure", "", "", caption(CHARTS[at]), holder)));
  plots = holders.map((holder, at) => newPlot(holder, CHARTS[at][2]));
}

export async function refreshHistory() {
  const own = ++asked;
  const history = await get(`api/packs/${packId}/history?points=${POINTS}&${query()}`).catch((error) => error);
  if (own !== asked) return;
  if (history instanceof Error) {
    byId("history-note").textContent = history.message;
    return;
  }
  const { x, along } = columns(history);
  plots.forEach((plot, at) => {
    plot.setSize({ width: plot.root.parentElement.clientWidth, height: HEIGHT });
    plot.setData([x, ...CHARTS[at][2].map(([, name, factor]) => along(name, factor))]);
  });
  const span = x.length ? `${date(x[0])} to ${date(x.at(-1))}` : "No history in this range";
  byId("history-note").textContent = span + (trueDates ? "" : ", counted back along the pack's own clock");
}

function changed() {
  for (const id of ["from", "to"]) byId(id).parentElement.hidden = byId("range").value !== "dates";
  refreshHistory();
}

async function download() {
  const table = await (await request(`api/packs/${packId}/history.csv?${query()}`, {}, 60000)).blob();
  const link = Object.assign(element("a"), { href: URL.createObjectURL(table), download: `${packId}.csv` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

for (const id of ["range", "from", "to"]) byId(id).addEventListener("change", changed);
byId("export").addEventListener("click", () => download().catch((error) => alert(error.message)));
