// What changes over time for one key: its fused values, and its readings.

import { bandChart, clearCharts } from "./charts.js";
import { Plot, colour, extent } from "./plot.js";
import { find, legend } from "./text.js";
import { since } from "./tiles.js";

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

/** The rows in their order of arrival, against the reach of the fused result in each column. */
export function drawReadings({ points, centres, threshold, pair, width, weights }, fitAll) {
  const [card, holder] = [find("#readings"), find("#readings > div")];
  card.hidden = !points?.rows.length || width === 1;
  if (card.hidden || holder.matches(":hover")) return;
  const band = weights ? [] : [["▮", "c0 pale", "within the threshold"]];
  legend(card, [["━", "c0", "reading"], ...band, ["●", "bad", "outlier, judged in all columns"]]);
  clearCharts(holder);
  const time = points.rows.map((_, at) => at + 1 - points.rows.length);
  pair.forEach((name, axis) => {
    const least = points.rows.map((row) => row[axis]);
    const [centre, reach] = [centres[0][axis], threshold * points.shapes[0][axis]];
    const level = (by) => time.map(() => (weights ? null : centre + by * reach));
    const plot = { name, least, expected: level(0), low: level(-1), high: level(1) };
    const ordinary = least.filter((value, at) => value !== null && !points.outlier[at]);
    const near = weights ? ordinary : [centre - 2 * reach, centre + 2 * reach];
    const range = fitAll || ordinary.length < least.length / 2 ? undefined : extent(near);
    bandChart(holder, time, plot, { height: 130, rows: true, flagged: points.outlier, range });
  });
}
