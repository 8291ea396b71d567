// One pack's live values, alarms and statuses.
import { alarmWords, amount, byId, duration, element, or, percent, plain, replaceIfChanged, sentence, showNotices, words } from "./page.js";

const HELD = ["thermal_event", "sensor_fault", "bms_protection", "switch_open"];

function tile(title, [value, low, high], show, why, aside) {
  const shown = value == null && low != null ? `> ${show(low)}` : or(value, show);
  const band = low == null ? why : `${show(low)} to ${or(high, show)}`;
  return element("div", "", "", element("small", title), element("strong", shown), element("small", band), element("small", aside));
}

function showTiles(state, notes) {
  const why = (prefix) => plain((notes.find((note) => note.startsWith(prefix)) ?? notes[0] ?? "").replace(prefix, ""));
  const ofBms = state.bms_soc == null ? "" : `The BMS says ${percent(state.bms_soc)}`;
  byId("tiles").replaceChildren(
    tile("State of charge", [state.soc, state.soc_lo, state.soc_hi], percent, why("soc_"), ofBms),
    state.time_to_full_s != null
      ? tile("Time to full", [state.time_to_full_s], duration, "at this current, then tapering")
      : tile("Time to go", [state.eod_s, state.eod_lo_s, state.eod_hi_s], duration, why("eod_")),
    tile("State of health", [state.soh, state.soh_lo, state.soh_hi], percent, why("soh_")),
    tile("Cycles left", [state.rul_cycles, state.rul_lo_cycles, state.rul_hi_cycles], (n) => n.toFixed(0), why("rul_")),
  );
}

function energy({ energy_wh: left, energy_lo_wh: least, energy_hi_wh: most }) {
  const [size, unit, digits] = most >= 2000 ? [1000, "kWh", 1] : [1, "Wh", most < 100 ? 1 : 0];
  const show = (wh) => (wh / size).toFixed(digits);
  return `${show(left)} ${unit} (${show(least)} to ${show(most)})`;
}

function showFacts(state) {
  const weakest = state.weakest_cell == null ? "" : `, cell ${state.weakest_cell} lowest`;
  const coldest = state.temperature_min_c < state.temperature_max_c ? `${state.temperature_min_c.toFixed(1)} to ` : "";
  const facts = {
    Voltage: or(state.voltage_v, amount("V")),
    Current: or(state.current_a, amount("A")),
    "Days left": or(state.rul_days, (days) => `${days.toFixed(days < 10 ? 1 : 0)} at the recent use`),
    Temperature: or(state.temperature_max_c, (hottest) => `${coldest}${hottest.toFixed(1)} °C`),
    "Energy left": or(state.energy_wh, () => energy(state)),
    Imbalance: or(state.imbalance_v, (volts) => `${(1000 * volts).toFixed(0)} mV${weakest}`),
    "Safe 10 s discharge": or(state.max_discharge_a, amount("A")),
    "Safe 10 s charge": or(state.max_charge_a, amount("A")),
    "Equivalent cycles": or(state.cycles, (n) => n.toFixed(1)),
  };
  if (state.eod_with_pauses_s > 1.05 * state.eod_s) facts["Time to go, with pauses"] = duration(state.eod_with_pauses_s);
  if (state.suspect_cell) facts["Suspect cell"] = `${state.suspect_cell}: ${plain(state.suspect_cause)}, costs ${amount("Ah")(state.suspect_cost_ah)}`;
  if (state.bms_flags?.length) facts["The BMS's flags"] = state.bms_flags.map(plain).join(", ");
  byId("facts").replaceChildren(...Object.entries(facts).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

function showAlarms(state, warnings) {
  const rank = (name) => (name === "thermal_event" ? -1 : name.startsWith("cell_"));
  const told = (name) => (name === "cell_drifting" && state.suspect_cell ? `Cell ${state.suspect_cell} is suspect: ${words.causes[state.suspect_cause]}` : alarmWords(name));
  showNotices([...state.alarms].sort((a, b) => rank(a) - rank(b)).map(told), [...new Set([...state.warnings, ...warnings])]);
}

// `state` is empty while it is not known, so that nothing old stays on show.
export function showState(state, warnings = []) {
  const notes = state.status?.split("; ") ?? [];
  showTiles(state, notes);
  showFacts(state);
  if (state.id) showAlarms(state, warnings);
  const meanings = notes.filter((note) => note !== "ok").map((note) => `${sentence(words.statuses[note] ?? plain(note))}.`);
  replaceIfChanged(byId("status"), meanings.map((text) => element("li", text)));
  byId("acknowledge").hidden = !state.alarms?.some((name) => HELD.includes(name));
  const live = state.link_age_s != null && !state.alarms.includes("link_lost");
  byId("link").className = `chip ${live ? "good" : "bad"}`;
  byId("link").textContent = state.link_age_s == null ? "no data" : `data ${duration(state.link_age_s)} old`;
}
