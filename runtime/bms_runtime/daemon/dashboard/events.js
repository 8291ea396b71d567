// When each alarm was raised, cleared or acknowledged, the latest first.
import { alarmWords, amount, byId, date, element, plain, records, replaceIfChanged, sentence } from "./page.js";

const MOST_SHOWN = 200;
const TONES = { raised: "bad", cleared: "good" };

function item(event) {
  const readings = [
    event.current_a != null && amount("A")(event.current_a),
    event.cell_min_v != null && `lowest cell ${event.cell_min_v.toFixed(3)} V`,
    event.temperature_max_c != null && `hottest ${event.temperature_max_c.toFixed(0)} °C`,
    event.bms_flags && plain(event.bms_flags),
  ];
  const detail = element("small", [date(event.unix_s), ...readings.filter(Boolean)].join(" · "));
  return element("li", "", "", element("span", `${sentence(event.change)}: `, TONES[event.change]), alarmWords(event.alarm), detail);
}

export function showEvents(table) {
  const events = table ? records(table) : [];
  byId("event-note").textContent = events.length > MOST_SHOWN ? `the latest ${MOST_SHOWN} of ${events.length}` : "";
  replaceIfChanged(byId("events"), events.length || !table ? events.slice(-MOST_SHOWN).reverse().map(item) : [element("li", "No alarm so far", "empty")]);
}
