// Everything from the daemon goes into the page as text, never as markup.
import { chart } from "./chart.js";

const ALARMS = {
  link_lost: "The link to the pack is lost",
  voltage_low: "A cell's voltage is too low",
  voltage_high: "A cell's voltage is too high",
  discharge_current_high: "The discharge current is too high",
  charge_current_high: "The charge current is too high",
  temperature_low: "The pack is too cold",
  temperature_high: "The pack is too hot",
  time_to_go_low: "The time to go is short",
  implausible: "The measurements are not plausible",
  sensor_fault: "A sensor has vanished, or has no reading",
  bms_protection: "The BMS's own protection has tripped",
  switch_open: "The BMS has switched discharging off",
  cell_imbalance: "The cells need balancing",
  cell_drifting: "One cell has moved away from the others",
  thermal_event: "Thermal event: treat the pack as a fire risk",
};
const HELD = ["thermal_event", "sensor_fault", "bms_protection", "switch_open"];
const GAP_S = 1800;
const byId = (id) => document.getElementById(id);
const percent = (value) => `${(100 * value).toFixed(1)} %`;
const amount = (unit) => (value) => `${value.toFixed(Math.abs(value) < 100 ? 2 : 0)} ${unit}`;
const or = (value, show) => (value == null ? "unknown" : show(value));
const words = (name) => name.replace(/[._]/g, " ");
let chartsDue = 0, answered = Date.now(), shownId, voltageCurve;

function element(name, text, className = "") {
  return Object.assign(document.createElement(name), { textContent: text, className });
}

function timeUnit(seconds) {
  return [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
}

function duration(seconds) {
  const [size, unit] = timeUnit(seconds);
  return `${(seconds / size).toFixed(size > 60 ? 1 : 0)} ${unit}`;
}

function tile(title, [value, low, high], show, why) {
  const node = element("div", "");
  const band = low == null ? why : `${show(low)} to ${or(high, show)}`;
  node.append(element("small", title), element("strong", value == null && low != null ? `> ${show(low)}` : or(value, show)));
  node.append(element("small", band));
  return node;
}

// `state` is empty when the daemon does not answer, so that nothing old stays on show.
function showState(state) {
  const notes = (state.status ?? "no_answer").split("; ");
  const why = (prefix) => (notes.find((note) => note.startsWith(prefix)) ?? notes[0]).replace(prefix, "").replaceAll("_", " ");
  const charging = state.time_to_full_s != null;
  byId("tiles").replaceChildren(
    tile("State of charge", [state.soc, state.soc_lo, state.soc_hi], percent, why("soc_")),
    charging
      ? tile("Time to full", [state.time_to_full_s], duration, "at this current, then tapering")
      : tile("Time to go", [state.eod_s, state.eod_lo_s, state.eod_hi_s], duration, why("eod_")),
    tile("State of health", [state.soh, state.soh_lo, state.soh_hi], percent, why("soh_")),
    tile("Cycles left", [state.rul_cycles, state.rul_lo_cycles, state.rul_hi_cycles], (n) => n.toFixed(0), why("rul_")),
  );
  const energy = amount("Wh"), weakest = state.weakest_cell == null ? "" : `, cell ${state.weakest_cell} lowest`;
  const facts = {
    Voltage: or(state.voltage_v, amount("V")),
    Current: or(state.current_a, amount("A")),
    "Days left": or(state.rul_days, (days) => `${days.toFixed(days < 10 ? 1 : 0)} at the recent use`),
    Temperature: or(state.temperature_max_c, (t) => `${state.temperature_min_c < t ? `${state.temperature_min_c.toFixed(1)} to ` : ""}${t.toFixed(1)} °C`),
    "Energy left": or(state.energy_wh, (e) => `${energy(e)} (${state.energy_lo_wh.toFixed(0)} to ${state.energy_hi_wh.toFixed(0)})`),
    Imbalance: or(state.imbalance_v, (v) => `${(1000 * v).toFixed(0)} mV${weakest}`),
    "Safe 10 s discharge": or(state.max_discharge_a, amount("A")),
    "Safe 10 s charge": or(state.max_charge_a, amount("A")),
    "Equivalent cycles": or(state.cycles, (n) => n.toFixed(1)),
  };
  if (state.eod_with_pauses_s > 1.05 * state.eod_s) facts["Time to go, with pauses"] = duration(state.eod_with_pauses_s);
  if (state.suspect_cell) facts["Suspect cell"] = `${state.suspect_cell}: ${words(state.suspect_cause)}, costs ${amount("Ah")(state.suspect_cost_ah)}`;
  if (state.bms_flags?.length) facts["The BMS says"] = state.bms_flags.map(words).join(", ");
  shownId = state.id;
  byId("acknowledge").hidden = !state.alarms?.some((name) => HELD.includes(name));
  byId("facts").replaceChildren(...Object.entries(facts).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
  const rank = (name) => (name === "thermal_event" ? -1 : name.startsWith("cell_"));
  const told = (name) => (name === "cell_drifting" && state.suspect_cell ? `Cell ${state.suspect_cell} is suspect: ${words(state.suspect_cause)}` : ALARMS[name] ?? name);
  const alarms = state.id ? [...state.alarms].sort((a, b) => rank(a) - rank(b)).map(told) : ["The daemon does not answer"];
  const items = [...alarms.map((text) => element("li", text, "bad")), ...(state.warnings ?? []).map((text) => element("li", text, "warn"))];
  replaceIfChanged(byId("alarms"), items);
  const live = state.link_age_s != null && !state.alarms.includes("link_lost");
  byId("link").className = `chip ${live ? "good" : "bad"}`;
  byId("link").textContent = state.link_age_s == null ? "no data" : `data ${duration(state.link_age_s)} old`;
  byId("status").textContent = state.id ? `Status: ${state.status}` : "";
}

// So that a screen reader does not repeat an alarm, and a link is not swapped under a finger.
function replaceIfChanged(parent, nodes) {
  if (nodes.map((node) => node.outerHTML).join("") !== parent.innerHTML) parent.replaceChildren(...nodes);
}

const pairs = (xs, ys) => xs.map((x, at) => [x, ys[at]]).filter(([x, y]) => x != null && y != null);
const banded = (xs, line, low, high) => ({ line: pairs(xs, line), low: pairs(xs, low), high: pairs(xs, high) });

function showCharge(history) {
  const times = history?.time_s ?? [], [size, unit] = timeUnit(times.at(-1) - times[0]), runs = [];
  times.forEach((time, at) => {
    if (!at || time - times[at - 1] > GAP_S || history.soc[at - 1] == null) runs.push([]);
    if (history.soc[at] != null) runs.at(-1).push(at);
  });
  const series = runs.map((run) => banded(
    run.map((at) => (times[at] - times.at(-1)) / size),
    ...["soc", "soc_lo", "soc_hi"].map((name) => run.map((at) => 100 * history[name][at])),
  ));
  chart(byId("soc"), series, { xLabel: `${unit} before the latest reading`, empty: "No history yet", yRange: [0, 100] });
}

// The shape is fetched now and then. Its ends are the tile's, so that the page gives one time to go.
function endingAt(curve, state) {
  if (!curve || (curve.load === "recent") !== (state.eod_s != null)) return null;
  if (curve.load !== "recent") return curve;
  const upTo = (end) => curve.voltage_v.map((_, at) => (end * at) / (curve.voltage_v.length - 1));
  return { ...curve, time_s: upTo(state.eod_s), time_lo_s: upTo(state.eod_lo_s), time_hi_s: upTo(state.eod_hi_s) };
}

function showVoltage(curve) {
  const [size, unit] = timeUnit(curve?.time_hi_s.at(-1) ?? 0);
  const along = (name) => pairs(curve[name].map((time) => time / size), curve.voltage_v);
  const series = curve ? [{ line: along("time_s"), low: along("time_lo_s"), high: along("time_hi_s"), ahead: true }] : [];
  const load = curve?.load === "recent" ? "at the peaks of the recent load" : `if ${or(curve && -curve.current_a, amount("A"))} were drawn`;
  byId("load").textContent = curve ? `V, ${load}` : "";
  chart(byId("voltage"), series, { xLabel: `${unit} from now`, empty: "No forecast", limit: curve?.cutoff_v, limitLabel: "cut-off" });
}

function showCapacity(cycles, ahead) {
  const of = (table) => banded(table.equivalent_cycles, table.capacity_ah, table.capacity_lo_ah, table.capacity_hi_ah);
  const series = cycles ? [of(cycles)] : [];
  if (ahead) {
    // Up to where even the hopeful edge has ended, and with the fall beneath the end of life cut short.
    const past = ahead.capacity_hi_ah.findIndex((value) => value < ahead.eol_capacity_ah), future = of(ahead);
    const floor = Math.min(0.9 * ahead.eol_capacity_ah, ahead.capacity_lo_ah[0]);
    const cut = (list) => list.slice(0, past < 0 ? undefined : past + 1);
    const held = (list) => cut(list).map(([x, y]) => [x, Math.max(y, floor)]);
    series.push({ line: cut(future.line).filter(([, y]) => y >= floor), low: held(future.low), high: held(future.high), ahead: true });
  }
  const options = { xLabel: "equivalent full cycles", limit: ahead?.eol_capacity_ah, limitLabel: "end of life" };
  chart(byId("capacity"), series, { ...options, empty: "Measured once a discharge of 30 % has ended" });
}

async function get(path, method = "GET") {
  // Built anew, as a browser refuses an address that still holds the password.
  const response = await fetch(new URL(path, location.origin + location.pathname), { method, signal: AbortSignal.timeout(4000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  const { packs } = await get("api/state");
  const state = packs.find((pack) => `#${pack.id}` === location.hash) ?? packs[0];
  replaceIfChanged(byId("packs"), packs.map((pack) => {
    const link = Object.assign(element("a", pack.pack, pack.alarms.length ? "bad" : ""), { href: `#${pack.id}` });
    link.setAttribute("aria-current", pack === state);
    return link;
  }));
  if (state.id !== shownId || state.soc == null) voltageCurve = null;
  showState(state);
  answered = Date.now();
  showVoltage(endingAt(voltageCurve, state));
  if (performance.now() < chartsDue) return;
  const [history, cycles, forecast] = await Promise.all(["history", "cycles", "forecast"].map((name) => get(`api/packs/${state.id}/${name}`)));
  showCharge(history);
  voltageCurve = forecast.voltage;
  showVoltage(endingAt(voltageCurve, state));
  showCapacity(cycles, forecast.capacity);
  chartsDue = performance.now() + 3000;
}

async function loop() {
  await refresh().catch((error) => {
    console.error(error);
    showState({});
    showVoltage(null);
  });
  setTimeout(loop, 1000);
}

byId("acknowledge").addEventListener("click", () => get(`api/packs/${shownId}/acknowledge`, "POST").then(showState, console.error));
for (const event of ["hashchange", "resize"]) addEventListener(event, () => (chartsDue = 0));
// A phone that wakes shows the page as it last was.
document.addEventListener("visibilitychange", () => Date.now() - answered > 5000 && showState({}));
loop();
