// Plots over time. A trace has `low` and `high` by frame, which differ where a frame stands for several snapshots.
const PLOT = { height: 230, left: 62, right: 14, top: 24, bottom: 26 };
const TICKS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800]; // seconds
const MONTH = 2629800;

/** Frames at round times of their own clock, with their labels. */
function timeTicks(frames, most) {
  const span = 3600 * (frames.at(-1).x - frames[0].x);
  if (frames.some((frame) => frame.wall === null) || !span) {
    const count = Math.min(Math.max(most >> 1, 2), frames.length);
    const even = Array.from({ length: count }, (_, k) => Math.round((k * (frames.length - 1)) / Math.max(count - 1, 1)));
    return even.map((k) => [frames[k].x, frames[k].time.slice(-22)]);
  }
  const step = TICKS.find((each) => span / each <= most) ?? Math.ceil(span / MONTH / most) * MONTH;
  const date = (wall) => new Date(1000 * wall), hasDates = Math.abs(frames[0].wall) > 1e7;
  const slot = (wall) => Math.floor(step < MONTH ? wall / step : (12 * date(wall).getUTCFullYear() + date(wall).getUTCMonth()) / (step / MONTH));
  const day = (wall, form) => date(wall).toLocaleDateString("en-GB", { timeZone: "UTC", month: "short", ...form }).replace(",", "");
  const ticks = [];
  frames.forEach(({ x, wall }, k) => {
    if (k ? slot(wall) <= slot(frames[k - 1].wall) : wall % step) return;
    const round = step < MONTH ? slot(wall) * step : wall;
    const text = step >= MONTH ? day(wall, { year: "2-digit" })
      : hasDates && round % 86400 === 0 ? day(round, { weekday: "short", day: "numeric" })
      : date(round).toISOString().slice(11, step < 60 ? 19 : 16);
    ticks.push([x - (wall - round) / 3600, text]);
  });
  return ticks;
}

/** Runs of frames that have a value, with no gap in time between them. */
function runsOf(frames, values) {
  const runs = [], step = (k) => (frames[k] && frames[k - 1] ? frames[k].x - frames[k - 1].x : 0);
  frames.forEach((_, k) => {
    if (Number.isNaN(values[k])) return;
    const usual = Math.max(step(k - 1), step(k + 1)) || Infinity;
    if (runs.at(-1)?.at(-1) === k - 1 && step(k) <= 4.5 * usual) runs.at(-1).push(k);
    else runs.push([k]);
  });
  return runs;
}

/** `levels` are limits, which show if the traces come near them. Returns a function that moves the cursor to a frame. */
function plotOverTime(parent, frames, { title, unit, traces, levels = [] }, choose) {
  const values = traces.flatMap(({ low, high }) => [...low, ...high]).filter(Number.isFinite);
  if (!values.length) return () => {};
  const figure = add(parent, "figure");
  add(figure, "figcaption", title);
  const svg = addShape(figure, "svg", { role: "img", "aria-label": title, height: PLOT.height });
  const width = Math.max(svg.clientWidth, 300), bottom = PLOT.height - PLOT.bottom;
  let [low, high] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const reach = Math.max(3 * (high - low), 0.06 * Math.abs(high));
  const shown = levels.filter((level) => level !== null && level > low - reach && level < high + reach);
  [low, high] = [Math.min(low, ...shown), Math.max(high, ...shown)];
  const pad = 0.06 * (high - low) || 0.01 * Math.abs(high) || 1;
  [low, high] = [low - pad, high + pad];
  const [first, last] = [frames[0].x, frames.at(-1).x];
  const across = (x) => PLOT.left + ((x - first) / (last - first || 1)) * (width - PLOT.left - PLOT.right);
  const up = (y) => bottom - ((y - low) / (high - low)) * (bottom - PLOT.top);
  const label = (text, x, y, anchor, more) => { addShape(svg, "text", { x, y, "text-anchor": anchor, ...more }).textContent = text; };
  const rule = (y, more) => addShape(svg, "line", { x1: PLOT.left, x2: width - PLOT.right, y1: up(y), y2: up(y), ...more });

  const power = 10 ** Math.floor(Math.log10((high - low) / 5)), stride = power * [1, 2, 5, 10].find((k) => (high - low) / (power * k) <= 6);
  for (let k = Math.ceil(low / stride); k * stride <= high; k++) {
    rule(k * stride, { class: "grid" });
    label(Number((k * stride).toPrecision(8)), PLOT.left - 6, up(k * stride) + 4, "end");
  }
  for (const [x, text] of timeTicks(frames, Math.floor(width / 80))) {
    if (x < first) continue;
    addShape(svg, "line", { x1: across(x), x2: across(x), y1: PLOT.top, y2: bottom, class: "grid" });
    label(text, Math.min(across(x), width - 3.3 * text.length), bottom + 16, "middle", { class: "tick" });
  }
  label(unit, 4, 13, "start");
  let right = width - PLOT.right;
  const key = (text, colour, opacity) => {
    right -= 6.3 * text.length + 28;
    addShape(svg, "rect", { x: right, y: 4, width: 10, height: 10, fill: colour, opacity });
    label(text, right + 14, 13, "start");
  };
  for (const level of shown) rule(level, { class: "limit" });
  if (shown.length) key("limit", "#e03131", 1);
  for (const { low: lows, high: highs, colour, name, faint } of traces) {
    const point = (of) => (k) => `${across(frames[k].x).toFixed(1)} ${up(of[k]).toFixed(1)}`;
    const d = runsOf(frames, lows).map((run) => `M${[...run.map(point(lows)), ...run.reverse().map(point(highs))].join("L")}Z`).join("");
    addShape(svg, "path", { d, fill: colour, stroke: colour, class: faint ? "band" : "trace" });
    if (d) key(name, colour, faint ? 0.25 : 1);
  }
  const cursor = addShape(svg, "line", { y1: PLOT.top, y2: bottom, class: "cursor", visibility: "hidden" });
  svg.onclick = (event) => {
    const distances = frames.map(({ x }) => Math.abs(across(x) - event.clientX + svg.getBoundingClientRect().left));
    choose(distances.indexOf(Math.min(...distances)));
  };
  return (frame) => {
    cursor.setAttribute("visibility", frames[frame] ? "visible" : "hidden");
    for (const end of frames[frame] ? ["x1", "x2"] : []) cursor.setAttribute(end, across(frames[frame].x));
  };
}
