// The tiles of the whole daemon, each with its recent past.

import { Plot } from "./plot.js";
import { count, counted, duration, find, number, percent, sayRejections, tile } from "./text.js";

const SMOOTHING = 3; // samples, since counters move only at checkpoints
const TELEMETRY_SMOOTHING = 60; // it often comes once a minute
const LEAST_SPAN = 15; // seconds

export const since = (times, now) => [Math.min(times[0] ?? now, now - LEAST_SPAN), now];

/** At each sample, how fast one counter rises against another. */
function slopes(rising, against, smoothing = SMOOTHING) {
  return rising.map((value, at) => {
    const before = Math.max(at - smoothing, 0);
    return (value - rising[before]) / (against[at] - against[before]) || 0;
  });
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

export function drawFlowTiles(data) {
  const { counters, totals, hasLag } = data;
  const smoothing = data.task === "series" ? TELEMETRY_SMOOTHING : SMOOTHING;
  const [rates, rejections] = [counters.records, counters.rejected].map((each) => slopes(each, counters.time, smoothing));
  const [rate, rejecting, lag] = [rates, rejections, counters.lag].map((all) => all.at(-1) ?? 0);
  const rejected = sayRejections(totals);
  const perSecond = (value) => number(value, value && value < 10 ? 0.1 : 1);
  const behind = rate && lag > rate ? `offsets, about ${duration(lag / rate)} of work` : "offsets behind";
  tile("rate", perSecond(rate), `${count(totals.records)} in all`);
  tile("lag", hasLag ? count(lag) : "–", hasLag ? behind : "no partition is being read");
  tile("rejected", count(rejected), `${perSecond(rejecting)} a second`, rejecting ? "warn" : "");
  spark("rate", data, rates, "c0", perSecond);
  spark("lag", data, hasLag ? counters.lag : [], "c2", count);
  spark("rejected", data, rejections, rejected ? "amber" : "soft", perSecond);
}

export function drawOutlierTiles(data) {
  const { counters, totals } = data;
  const shares = slopes(counters.outliers, counters.scored);
  const scored = totals.scored ? `${count(totals.outliers)} in all` : "no row was scored for --outliers";
  tile("outliers", totals.scored ? percent(shares.at(-1) ?? 0) : "–", scored);
  tile("windows", count(totals.outlying_windows), `of ${count(totals.windows)} fused`);
  spark("outliers", data, totals.scored ? shares : [], "bad", percent);
  spark("windows", data, slopes(counters.outlying_windows, counters.windows), "amber", percent);
}

export function drawIncidentTiles(data) {
  const { counters, openCount, incidentCount, keyCount, learningKeys } = data;
  tile("open", count(openCount), `of ${counted(incidentCount, "incident")} seen`, openCount ? "bad" : "good");
  const newest = Math.max(...data.keys.map(({ last }) => last ?? -Infinity));
  const age = Number.isFinite(newest) && `newest row ${duration(data.now - newest)} old`;
  tile("key-count", count(keyCount), learningKeys ? `${count(learningKeys)} still learning` : age || "no rows yet");
  spark("open", data, counters.open_incidents, "bad", count);
  spark("key-count", data, counters.keys, "c1", count);
}
