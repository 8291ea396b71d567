// A form for the plan route: legs, each with a load and a length.
import { byId, duration, element, get, plain, words } from "./page.js";

const VERDICTS = {
  yes: ["Yes, it finishes.", "good"],
  likely: ["It likely finishes, but may not.", "warn"],
  unlikely: ["It is unlikely to finish.", "bad"],
  no: ["No, it does not finish.", "bad"],
  unknown: ["It is not known whether it finishes.", "warn"],
};
let packId;

const forget = () => byId("verdict").replaceChildren();

function addLeg() {
  const input = (name, min) => Object.assign(element("input"), { name, min, type: "number", step: "any", required: true });
  const remove = Object.assign(element("button", "Remove"), { type: "button", hidden: !byId("legs").children.length });
  const leg = element("div", "", "controls", element("label", "Draw ", "", input("load", 0)), element("label", "for ", "", input("minutes", 0.01), " min"), remove);
  remove.addEventListener("click", () => {
    leg.remove();
    forget();
  });
  byId("legs").append(leg);
}

function reasons(answer) {
  const { margin_s: margin, margin_lo_s: least } = answer, found = [];
  const spare = (seconds) => `${duration(Math.abs(seconds))} ${seconds < 0 ? "short" : "to spare"}`;
  if (margin != null) found.push(`About ${spare(margin)}${least == null ? "" : `; at worst ${spare(least)}`}.`);
  for (const limit of answer.exceeds) found.push(limit === "alarm" ? "An alarm bars discharging." : `It may pass the limit ${limit}.`);
  if (answer.finishes === "unknown") found.push(`The reason: ${words.statuses[answer.status.split("; ")[0]] ?? plain(answer.status)}.`);
  return found.join(" ");
}

async function check(event) {
  event.preventDefault();
  const form = new FormData(byId("mission")), times = [0], id = packId;
  for (const minutes of form.getAll("minutes")) times.push(times.at(-1) + 60 * minutes);
  const plan = { duration_s: times.pop(), time_s: times, [byId("unit").value]: form.getAll("load").map((load) => -load) };
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(plan) };
  const nodes = await get(`api/packs/${id}/plan`, options).then(
    (answer) => [element("strong", ...VERDICTS[answer.finishes]), ` ${reasons(answer)} `, element("small", `As of ${new Date().toLocaleTimeString()}.`)],
    (error) => [element("span", error.message, "bad")],
  );
  if (id === packId) byId("verdict").replaceChildren(...nodes);
}

export function setUpMission(id) {
  packId = id;
  forget();
}

byId("mission").addEventListener("submit", check);
byId("mission").addEventListener("input", forget);
byId("add-leg").addEventListener("click", addLeg);
addLeg();
