// The voltage to the cut-off, and the capacity to the end of life.
import { amount, byId, get, or, timeUnit } from "./page.js";
import { sketch } from "./sketch.js";

let voltageCurve = null;

const pairs = (xs, ys) => xs.map((x, at) => [x, ys[at]]).filter(([x, y]) => x != null && y != null);
const banded = (xs, line, low, high) => ({ line: pairs(xs, line), low: pairs(xs, low), high: pairs(xs, high) });

// The shape is fetched now and then. Its ends are the tile's, so that the page gives one time to go.
function endingAt(curve, state) {
  if (!curve || (curve.load === "recent") !== (state.eod_s != null)) return null;
  if (curve.load !== "recent") return curve;
  const upTo = (end) => curve.voltage_v.map((_, at) => (end * at) / (curve.voltage_v.length - 1));
  return { ...curve, time_s: upTo(state.eod_s), time_lo_s: upTo(state.eod_lo_s), time_hi_s: upTo(state.eod_hi_s) };
}

export function showVoltage(state) {
  if (state.soc == null) voltageCurve = null;
  const curve = endingAt(voltageCurve, state);
  const [size, unit] = timeUnit(curve?.time_hi_s.at(-1) ?? 0);
  const along = (name) => pairs(curve[name].map((time) => time / size), curve.voltage_v);
  const series = curve ? [{ line: along("time_s"), low: along("time_lo_s"), high: along("time_hi_s"), ahead: true }] : [];
  const load = curve?.load === "recent" ? "at the peaks of the recent load" : `if ${or(curve && -curve.current_a, amount("A"))} were drawn`;
  byId("load").textContent = curve ? `V, ${load}` : "";
  sketch(byId("voltage"), series, { xLabel: `${unit} from now`, empty: "No forecast", limit: curve?.cutoff_v, limitLabel: "cut-off" });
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
  sketch(byId("capacity"), series, { ...options, empty: "Measured once a discharge of 30 % has ended" });
}

export function forgetForecasts() {
  showVoltage({});
  showCapacity(null, null);
}

export async function refreshForecasts(id, state, stillShown) {
  const [cycles, forecast] = await Promise.all(["cycles", "forecast"].map((name) => get(`api/packs/${id}/${name}`)));
  if (!stillShown()) return;
  voltageCurve = forecast.voltage;
  showVoltage(state);
  showCapacity(cycles, forecast.capacity);
}
