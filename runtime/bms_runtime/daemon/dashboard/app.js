// Chooses between the fleet and one pack, and keeps what is on show fresh.
import { showCells } from "./cells.js";
import { showEvents } from "./events.js";
import { showFleet } from "./fleet.js";
import { forgetForecasts, refreshForecasts, showVoltage } from "./forecasts.js";
import { refreshHistory, setUpHistory } from "./history.js";
import { setUpMission } from "./mission.js";
import { byId, get, records, showNotices, words } from "./page.js";
import { showState } from "./state.js";

const LIVE_PATIENCE_MS = 4000, SLOW_EVERY_MS = 5000, FLEET_EVERY_MS = 3000;
let fleet, shownId, timer, round = 0, slowDue = 0, fleetDue = 0, answered = Date.now();

const live = (path) => get(path, {}, LIVE_PATIENCE_MS);

function choose(id) {
  byId("fleet").hidden = Boolean(id);
  byId("pack").hidden = !id;
  byId("link").hidden = !id;
  byId("back").hidden = !id || fleet.packs.length < 2;
  if (id === shownId) return;
  shownId = id;
  slowDue = 0;
  byId("name").textContent = fleet.packs.find((pack) => pack.id === id)?.pack ?? "";
  showState({});
  showCells([], {});
  showEvents(null);
  forgetForecasts();
  setUpHistory(id);
  setUpMission(id);
}

async function refresh(isCurrent) {
  if (!words.alarms) Object.assign(words, await live("api/words"));
  if (!shownId || !location.hash || performance.now() >= fleetDue) {
    const { packs, warnings } = await live("api/fleet");
    fleet = { packs: records(packs), warnings };
    fleetDue = performance.now() + 10 * FLEET_EVERY_MS;
  }
  if (!isCurrent()) return;
  const named = fleet.packs.find((pack) => `#${pack.id}` === location.hash);
  const id = (named ?? (fleet.packs.length === 1 ? fleet.packs[0] : null))?.id;
  choose(id);
  if (!id) {
    showNotices([], fleet.warnings);
    showFleet(fleet.packs);
    return;
  }
  const [state, { cell_voltages_v: cells }] = await Promise.all(["state", "voltages"].map((name) => live(`api/packs/${id}/${name}`)));
  if (!isCurrent()) return;
  showState(state, fleet.warnings);
  showCells(cells, state);
  showVoltage(state);
  if (performance.now() >= slowDue) refreshSlow(id, state);
}

// These may take a while or be refused, and must not hold up or blank the live values.
async function refreshSlow(id, state) {
  slowDue = Infinity;
  const stillShown = () => id === shownId;
  const events = get(`api/packs/${id}/alarms`).then((table) => stillShown() && showEvents(table));
  await Promise.allSettled([events, refreshHistory(), refreshForecasts(id, state, stillShown)]);
  if (stillShown()) slowDue = performance.now() + SLOW_EVERY_MS;
}

function showNoAnswer() {
  showState({});
  showCells([], {});
  showVoltage({});
  showFleet(null);
  showNotices(["The daemon does not answer"], []);
}

async function loop() {
  const own = ++round;
  clearTimeout(timer);
  try {
    await refresh(() => own === round);
    answered = Date.now();
  } catch (error) {
    console.error(error);
    if (own === round) showNoAnswer();
  }
  if (own === round) timer = setTimeout(loop, shownId || !fleet ? 1000 : FLEET_EVERY_MS);
}

byId("acknowledge").addEventListener("click", async () => {
  await get(`api/packs/${shownId}/acknowledge`, { method: "POST" }).catch((error) => alert(`Not acknowledged: ${error.message}`));
  slowDue = 0;
  loop();
});
addEventListener("hashchange", loop);
addEventListener("resize", () => (slowDue = 0));
// A phone that wakes shows the page as it last was.
document.addEventListener("visibilitychange", () => Date.now() - answered > 5000 && showNoAnswer());
loop();
