// The table of all packs. They come worst first.
import { amount, byId, duration, element, plain, replaceIfChanged, sentence, words } from "./page.js";

const PAGE_ROWS = 100;
const TONES = { danger: "bad", alarm: "bad", worn: "bad", unseen: "warn", watch: "warn", good: "good" };
const names = new Intl.Collator(undefined, { numeric: true });
const whole = (value) => `${(100 * value).toFixed(0)} %`;
const known = (name, show) => (pack) => element("td", pack[name] == null ? "–" : show(pack[name]), "number");

function banded(name) {
  return (pack) => {
    const cell = known(name, whole)(pack);
    if (pack[name] != null) cell.append(element("small", `${(100 * pack[`${name}_lo`]).toFixed(0)} to ${(100 * pack[`${name}_hi`]).toFixed(0)}`));
    return cell;
  };
}

function condition(pack) {
  const told = pack.alarms.map((name) => (name === "cell_drifting" && pack.suspect_cell ? `cell ${pack.suspect_cell} drifting` : plain(name)));
  if (pack.warnings) told.push(`${pack.warnings} warning${pack.warnings > 1 ? "s" : ""}`);
  const why = element("small", told.length ? sentence(told.join(", ")) : "");
  return element("td", "", "", element("span", words.conditions[pack.condition], TONES[pack.condition]), why);
}

// Title, the field that it sorts by, its cell, and whether a phone has room for it.
const COLUMNS = [
  ["Pack", "pack", (pack) => element("td", "", "", Object.assign(element("a", pack.pack), { href: `#${pack.id}` })), true],
  ["Condition", "rank", condition, true],
  ["Charge", "soc", banded("soc"), true],
  ["BMS says", "bms_soc", known("bms_soc", whole)],
  ["Health", "soh", banded("soh"), true],
  ["Time to go", "eod_s", known("eod_s", duration)],
  ["Current", "current_a", known("current_a", amount("A"))],
  ["Hottest", "temperature_max_c", known("temperature_max_c", (value) => `${value.toFixed(0)} °C`)],
  ["Imbalance", "imbalance_v", known("imbalance_v", (value) => `${(1000 * value).toFixed(0)} mV`)],
  ["Data age", "link_age_s", known("link_age_s", duration)],
];
let packs = null, sortedBy = "rank", direction = 1, only = null, most = PAGE_ROWS;

// An unknown value goes last, whichever the direction.
function compare(a, b) {
  const first = a[sortedBy], second = b[sortedBy];
  if (first == null || second == null) return (first == null) - (second == null);
  return direction * (sortedBy === "pack" ? names.compare(first, second) : first - second);
}

function button(text, key, className = "") {
  const node = element("button", text, className);
  node.dataset.key = key;
  return node;
}

function heading([title, key, , narrow], at) {
  const node = element("th", "", `${narrow ? "" : "wide"} ${at > 1 ? "number" : ""}`, button(title, key));
  if (key === sortedBy) node.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  return node;
}

function row(pack) {
  const cells = COLUMNS.map(([, , cell]) => cell(pack));
  cells.forEach((cell, at) => cell.classList.toggle("wide", !COLUMNS[at][3]));
  return element("tr", "", "", ...cells);
}

function counts() {
  return Object.entries(words.conditions ?? {}).flatMap(([name, text]) => {
    const count = (packs ?? []).filter((pack) => pack.condition === name).length;
    const node = button(`${text}: ${count}`, name, `chip ${TONES[name] ?? ""}`);
    node.setAttribute("aria-pressed", name === only);
    return count || name === only ? [node] : [];
  });
}

function draw() {
  const sought = byId("search").value.trim().toLowerCase();
  const fits = (pack) => (!only || pack.condition === only) && [pack.pack, ...pack.alarms.map(plain)].join(" ").toLowerCase().includes(sought);
  const found = (packs ?? []).filter(fits).sort(compare);
  replaceIfChanged(byId("counts"), counts());
  replaceIfChanged(byId("columns"), COLUMNS.map(heading));
  replaceIfChanged(byId("rows"), found.slice(0, most).map(row));
  const told = packs?.length ? `${Math.min(most, found.length)} of ${found.length} packs. A dash is unknown.` : "No pack has appeared yet.";
  byId("shown").textContent = packs ? told : "";
  byId("more").hidden = found.length <= most;
}

// With null, nothing old stays on show.
export function showFleet(ranked) {
  packs = ranked?.map((pack, rank) => ({ ...pack, rank }));
  draw();
}

function onButton(id, act) {
  byId(id).addEventListener("click", ({ target }) => {
    const { key } = target.dataset;
    if (!key) return;
    act(key);
    draw();
    byId(id).querySelector(`[data-key=${key}]`)?.focus();
  });
}

onButton("columns", (key) => {
  direction = key === sortedBy ? -direction : 1;
  sortedBy = key;
});
onButton("counts", (key) => (only = key === only ? null : key));
byId("search").addEventListener("input", draw);
byId("more").addEventListener("click", () => {
  most += 3 * PAGE_ROWS;
  draw();
});
