// One sensor's readings over time, with its normal range, its limits and the incidents.

import { add } from "./elements.js";

const HEIGHT = 150;
const MARGIN = { left: 46, right: 8, top: 8, bottom: 20 };
const LEAST_SPAN_S = 60;
const DAY_S = 86400;

// Round numbers from `low` to `high`, about `count` of them.
function ticks(low, high, count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => (high - low) / size <= count);
  const first = Math.ceil(low / step);
  return Array.from({ length: count + 1 }, (_, k) => Number(((first + k) * step).toPrecision(12))).filter((tick) => tick <= high);
}

function timeTicks(start, end) {
  const step = [30, 60, 300, 900, 3600, 3 * 3600, 6 * 3600, DAY_S, 2 * DAY_S].find((size) => (end - start) / size <= 4.01);
  const offset = 60 * new Date(1000 * end).getTimezoneOffset();
  const first = Math.ceil((start - offset) / step) * step + offset;
  const clock = { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, hourCycle: "h23" };
  const format = step >= DAY_S ? { weekday: "short", day: "numeric" } : clock;
  const times = Array.from({ length: 5 }, (_, k) => first + k * step).filter((time) => time <= end);
  return times.map((time) => [time, new Date(1000 * time).toLocaleString([], format)]);
}

// Rows in runs without a gap, so that no line suggests readings that never came.
function unbroken(rows, leastGapS) {
  const steps = rows.slice(1).map((row, k) => row[0] - rows[k][0]).sort((a, b) => a - b);
  const gapS = 3 * Math.max(leastGapS, steps[steps.length >> 1] ?? 0);
  const runs = [];
  rows.forEach((row, k) => (k && row[0] - rows[k - 1][0] <= gapS ? runs.at(-1).push(row) : runs.push([row])));
  return runs;
}

function valueRange(rows, limits) {
  const values = rows.flatMap((row) => row.slice(1)).filter((value) => value !== null);
  let [low, high] = [Math.min(...values), Math.max(...values)];
  const reach = high - low || Math.abs(high) / 10 || 1;
  // A limit that is far away would flatten the readings.
  const near = limits.filter((limit) => limit > low - 2 * reach && limit < high + 2 * reach);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const pad = 0.08 * (high - low || reach);
  return [low - pad, high + pad];
}

// A row is a time, the lowest and the highest reading, and the ends of the normal range.
export function drawReadings(svg, history, node, setup) {
  const rows = history.sensors[node];
  const width = svg.getBoundingClientRect().width || 300;
  svg.setAttribute("viewBox", `0 0 ${width} ${HEIGHT}`);
  svg.replaceChildren();
  if (!rows.length) return add(svg, "text", { x: width / 2, y: HEIGHT / 2, class: "middle" }, "No readings in this time");

  const end = history.now;
  const oldest = Math.min(end - LEAST_SPAN_S, ...history.sensors.map((own) => own[0]?.[0] ?? end));
  const start = Math.max(end - history.span_s, oldest);
  const { limits } = setup.sensors[node];
  const [low, high] = valueRange(rows, limits);
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, HEIGHT - MARGIN.bottom];
  const x = (time) => left + ((Math.min(Math.max(time, start), end) - start) / (end - start)) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const area = (run, lower, upper, name) => {
    const points = [...run.map((row) => [row[0], row[upper]]), ...[...run].reverse().map((row) => [row[0], row[lower]])];
    add(svg, "path", { d: `M${points.map(([time, value]) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`).join("L")}Z`, class: name });
  };

  const leastGapS = Math.max(history.bin_s, setup.period_s);
  for (const run of unbroken(rows.filter((row) => row[3] !== null), leastGapS)) area(run, 3, 4, "normal");
  for (const incident of history.incidents) {
    const from = Date.parse(incident.start_time) / 1000;
    const isOpen = history.is_open && incident === history.incidents.at(-1);
    const to = incident.end_time ? Date.parse(incident.end_time) / 1000 : isOpen ? end : from;
    if (!(to >= start)) continue;
    const name = incident.sensors.includes(setup.ids[node]) ? "incident own" : "incident";
    add(svg, "rect", { x: x(from) - 1, width: x(to) - x(from) + 2, y: top, height: bottom - top, class: name });
  }
  for (const tick of ticks(low, high, 6)) {
    add(svg, "line", { x1: left, x2: right, y1: y(tick), y2: y(tick), class: "grid" });
    add(svg, "text", { x: left - 5, y: y(tick) + 4, class: "end" }, String(tick).length > 6 ? tick.toPrecision(4) : tick);
  }
  for (const [time, label] of timeTicks(start, end)) {
    if (x(time) < right - 18) add(svg, "text", { x: x(time), y: HEIGHT - 4, class: "middle" }, label);
  }
  for (const limit of limits.filter((limit) => limit > low && limit < high)) {
    add(svg, "line", { x1: left, x2: right, y1: y(limit), y2: y(limit), class: "limit" });
  }
  for (const run of unbroken(rows, leastGapS)) area(run, 1, 2, "readings");
}
