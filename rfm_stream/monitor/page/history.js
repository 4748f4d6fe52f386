// What changes over time: the tiles of the whole daemon, and one key's fused values.

import { Plot, colour, extent } from "./plot.js";
import { count, duration, find, legend, number, percent, say } from "./text.js";

const SMOOTHING = 3; // samples, since counters move only at checkpoints
const LEAST_SPAN = 15; // seconds

const since = (times, now) => [Math.min(times[0] ?? now, now - LEAST_SPAN), now];

/** At each sample, how fast one counter rises against another. */
function slopes(rising, against) {
  return rising.map((value, at) => {
    const before = Math.max(at - SMOOTHING, 0);
    return (value - rising[before]) / (against[at] - against[before]) || 0;
  });
}

function tile(id, figure, detail, tone = "") {
  say(find(`#${id} b`), figure, tone);
  say(find(`#${id} small`), detail);
}

function spark(id, { counters, now }, values, tone, format) {
  const [peak, [from]] = [Math.max(...values, 0), since(counters.time, now)];
  find(`#${id} i`).textContent = peak ? `peak ${format(peak)} in ${duration(now - from)}` : "";
  const y = { range: [0, peak || 1] };
  const plot = new Plot(find(`#${id} svg`), { range: [from, now] }, y, { bare: true });
  const points = values.map((value, at) => [counters.time[at], value]);
  if (points.length) plot.line([[points[0][0], 0], ...points, [points.at(-1)[0], 0]], `area ${tone}`);
  plot.line(points, tone);
}

export function drawTiles(data) {
  const { counters, totals, hasLag } = data;
  const [rates, rejections] = [counters.records, counters.rejected].map((each) => slopes(each, counters.time));
  const shares = slopes(counters.outliers, counters.scored);
  const [rate, rejecting, share, lag] = [rates, rejections, shares, counters.lag].map((all) => all.at(-1) ?? 0);
  const reasons = Object.entries(totals.rejected).filter(([, n]) => n).sort((a, b) => b[1] - a[1]);
  const rejected = reasons.reduce((sum, [, n]) => sum + n, 0);
  const perSecond = (value) => number(value, value && value < 10 ? 0.1 : 1);

  tile("rate", perSecond(rate), `${count(totals.records)} in all`);
  const behind = rate && lag > rate ? `offsets, about ${duration(lag / rate)} of work` : "offsets not yet read";
  tile("lag", hasLag ? count(lag) : "–", hasLag ? behind : "no partition is being read");
  tile("rejected", count(rejected), `${perSecond(rejecting)} a second`, rejecting ? "warn" : "");
  const scored = totals.scored ? `${count(totals.outliers)} in all` : "no row was scored for --outliers";
  tile("outliers", totals.scored ? percent(share) : "–", scored);
  tile("windows", count(totals.outlying_windows), `of ${count(totals.windows)} fused`);
  spark("rate", data, rates, "c0", perSecond);
  spark("lag", data, hasLag ? counters.lag : [], "c2", count);
  spark("rejected", data, rejections, rejected ? "amber" : "soft", perSecond);
  spark("outliers", data, totals.scored ? shares : [], "bad", percent);
  spark("windows", data, slopes(counters.outlying_windows, counters.windows), "amber", percent);
  const named = reasons.map(([reason, n]) => `${count(n)} ${reason}`).join(", ");
  say(find("#reasons"), named && `Rejected: ${named}`);
}

export function drawHistories(stream, now) {
  const { time, outlying, values } = stream.history;
  // After a silence, a mark still stands for one point and not for the whole gap.
  const range = since(time, now);
  const widest = (range[1] - range[0]) / 50;
  const spans = time.map((end, at) => [Math.max(time[at - 1] ?? end, end - widest), end]);
  legend(find("#histories"), [
    stream.weights ? ["━", "soft", "centre of each cluster"] : ["━", "c0", "fused value"],
    ["▮", "amber", "outlying windows"],
  ]);
  find("#history-y").toggleAttribute("hidden", stream.width === 1);
  ["#history-x", "#history-y"].slice(0, stream.width).forEach((selector, axis) => {
    // Room for half a standard deviation, lest mere noise fill the plot.
    const room = (stream.deviations?.[axis] ?? stream.radius) / 2;
    const around = stream.centres.flatMap((centre) => [centre[axis] - room, centre[axis] + room]);
    const y = { range: extent([...around, ...values[axis].flat()]), name: stream.pair[axis] };
    const plot = new Plot(find(selector), { range, time: true }, y);
    plot.marks(spans.filter((_, at) => outlying[at]), "amber");
    values[axis].forEach((past, index) => {
      const points = past.map((value, at) => [time[at], value]);
      plot.line([...points, [now, past.at(-1)]], `line ${colour(index)}`);
    });
  });
}
