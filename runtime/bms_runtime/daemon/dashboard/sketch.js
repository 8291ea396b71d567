// Forecasts as SVG. The edges of a band have their own x, which uPlot cannot draw. `line`, `low` and `high` list [x, y].
const HEIGHT = 200, LEFT = 40, RIGHT = 12, TOP = 8, BOTTOM = 34;

function shape(parent, name, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high + step * 1e-9; n++) found.push(+(n * step).toPrecision(10));
  return found;
}

function range(values, margin) {
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  return high > low ? [low - margin * (high - low), high + margin * (high - low)] : [low - 1, high + 1];
}

export function sketch(holder, series, { xLabel, empty, limit, limitLabel }) {
  const points = series.flatMap(({ line, low, high }) => [...line, ...low, ...high]);
  holder.replaceChildren();
  if (!points.length) {
    holder.append(Object.assign(document.createElement("p"), { className: "empty", textContent: empty }));
    return;
  }
  const width = holder.clientWidth, [x0, x1] = range(points.map(([x]) => x), 0);
  const [y0, y1] = range([...points.map(([, y]) => y), ...(limit ? [limit] : [])], 0.06);
  const across = (x) => LEFT + ((x - x0) / (x1 - x0)) * (width - LEFT - RIGHT);
  const up = (y) => TOP + ((y1 - y) / (y1 - y0)) * (HEIGHT - TOP - BOTTOM);
  const path = (list) => list.map(([x, y]) => `${across(x).toFixed(1)},${up(y).toFixed(1)}`).join(" ");
  const svg = shape(holder, "svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": `Chart over ${xLabel}` });
  const rule = (y, style) => shape(svg, "line", { class: style, x1: LEFT, x2: width - RIGHT, y1: up(y), y2: up(y) });
  for (const y of ticks(y0, y1, 5)) {
    rule(y, "grid");
    shape(svg, "text", { x: LEFT - 6, y: up(y) + 4, "text-anchor": "end" }, y);
  }
  for (const x of ticks(x0, x1, width / 70)) {
    shape(svg, "text", { x: across(x), y: HEIGHT - BOTTOM + 15, "text-anchor": "middle" }, x);
  }
  shape(svg, "text", { x: (LEFT + width) / 2, y: HEIGHT - 3, "text-anchor": "middle" }, xLabel);
  if (limit) {
    rule(limit, "limit");
    shape(svg, "text", { x: LEFT + 4, y: up(limit) - 4 }, limitLabel);
  }
  for (const { line, low, high, ahead } of series.filter(({ line }) => line.length)) {
    shape(svg, "polygon", { class: "band", points: path([...low, ...[...high].reverse()]) });
    shape(svg, "polyline", { class: ahead ? "line ahead" : "line", points: path([line[0], ...line]) });
  }
}
