// Each cell's voltage, as a bar from the median cell's.
import { byId, element } from "./page.js";

const LEAST_SPAN_V = 0.02, MOST_LABELLED = 16;

export function showCells(voltages, state) {
  const known = voltages.filter((volts) => volts != null).sort((a, b) => a - b);
  if (!known.length) {
    const extremes = state.cell_min_v != null && state.cell_max_v != null;
    const text = extremes ? `Only the lowest and highest are reported: ${state.cell_min_v.toFixed(3)} and ${state.cell_max_v.toFixed(3)} V` : "No voltages of cells";
    byId("cell-note").textContent = "";
    byId("cells").replaceChildren(element("p", text, "empty"));
    return;
  }
  const median = known[known.length >> 1];
  const span = Math.max(median - known[0], known.at(-1) - median, LEAST_SPAN_V);
  const lowest = voltages.indexOf(known[0]) + 1;
  const marks = new Map([[lowest, "lowest"], [state.suspect_cell, "suspect"]]);
  const bars = voltages.map((volts, at) => {
    const bar = element("i"), share = volts == null ? 0 : (50 * (volts - median)) / span;
    Object.assign(bar.style, { height: `${Math.abs(share)}%`, top: `${50 - Math.max(share, 0)}%` });
    const label = element("small", voltages.length <= MOST_LABELLED ? at + 1 : "");
    const title = `Cell ${at + 1}: ${volts == null ? "unknown" : `${volts.toFixed(3)} V`}`;
    return Object.assign(element("span", "", volts == null ? "missing" : marks.get(at + 1), bar, label), { title });
  });
  const told = [...marks].filter(([cell]) => voltages[cell - 1] != null);
  const legend = told.map(([cell, mark]) => element("span", `Cell ${cell}, ${mark}: ${voltages[cell - 1].toFixed(3)} V`, mark));
  byId("cell-note").textContent = `${voltages.length}, within ${(1000 * span).toFixed(0)} mV of ${median.toFixed(3)} V`;
  byId("cells").replaceChildren(element("div", "", "bars", ...bars), element("div", "", "controls", ...legend));
}
