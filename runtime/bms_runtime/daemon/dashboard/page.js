// What every view needs. Everything from the daemon goes into the page as text, never as markup.
export const byId = (id) => document.getElementById(id);
export const percent = (value) => `${(100 * value).toFixed(1)} %`;
export const amount = (unit) => (value) => `${value.toFixed(Math.abs(value) < 100 ? 2 : 0)} ${unit}`;
export const or = (value, show) => (value == null ? "unknown" : show(value));
export const plain = (name) => name.replace(/[._]/g, " ");
export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

// The daemon's sentences for its statuses, alarms, causes and conditions.
export const words = {};
export const alarmWords = (name) => sentence(words.alarms[name] ?? plain(name));

export function element(name, text = "", className = "", ...children) {
  const node = Object.assign(document.createElement(name), { textContent: text, className });
  node.append(...children);
  return node;
}

// So that a screen reader does not repeat an alarm, and a link is not swapped under a finger.
export function replaceIfChanged(parent, nodes) {
  if (nodes.map((node) => node.outerHTML).join("") !== parent.innerHTML) parent.replaceChildren(...nodes);
}

export function showNotices(bad, warnings) {
  const items = [...bad.map((text) => element("li", text, "bad")), ...warnings.map((text) => element("li", text, "warn"))];
  replaceIfChanged(byId("alarms"), items);
}

export function timeUnit(seconds) {
  return [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
}

export function duration(seconds) {
  const [size, unit] = timeUnit(seconds);
  return `${(seconds / size).toFixed(size > 60 ? 1 : 0)} ${unit}`;
}

export function date(unix) {
  return new Date(1000 * unix).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}

// From lists by column to one object a row.
export function records(table) {
  const names = Object.keys(table);
  return table[names[0]].map((_, at) => Object.fromEntries(names.map((name) => [name, table[name][at]])));
}

export async function request(path, options = {}, patienceMs = 15000) {
  // Built anew, as a browser refuses an address that still holds the password.
  const address = new URL(path, location.origin + location.pathname);
  const response = await fetch(address, { ...options, signal: AbortSignal.timeout(patienceMs) });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Error(error ?? response.statusText);
}

export const get = async (...how) => (await request(...how)).json();
