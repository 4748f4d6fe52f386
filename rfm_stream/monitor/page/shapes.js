// One key's recent rows against its fused result: as points, as a series or as curves.

import { Plot, colour, extent } from "./plot.js";
import { count, find, legend, percent } from "./text.js";

const NEAR = 2.2; // the view reaches this many thresholds from a centre, unless asked to fit all
const NO_ROWS = "no row of this key has passed this daemon since it was chosen";

export function drawShape(stream, fitAll) {
  const card = find("#shape");
  const draw = stream.curves ? drawCurves : stream.width === 1 ? drawSeries : drawPoints;
  find("#components").hidden = !stream.curves?.components;
  draw(card, stream, fitAll);
  if (stream.curves?.components) drawComponents(find("#components"), stream.curves);
}

/** Holds the fused region, and the rows that are near it or are most of the rows. */
function view(cells, centres, reach, fitAll) {
  const values = cells.filter((value) => value !== null);
  const region = centres.flatMap((centre) => [centre - reach, centre + reach]);
  if (fitAll) return extent([...region, ...values]);
  const [low, high] = extent(centres.flatMap((at) => [at - NEAR * reach, at + NEAR * reach]), 0);
  const near = values.filter((value) => low <= value && value <= high);
  const median = values.toSorted((a, b) => a - b).slice(values.length >> 1).slice(0, 1);
  const around = median.filter((at) => at < low || at > high).flatMap((at) => [at - reach, at + reach]);
  return extent([...region, ...near, ...around]);
}

function ellipse([x, y], [first, second, correlation], distance) {
  const lag = Math.acos(correlation);
  return Array.from({ length: 73 }, (_, step) => {
    const angle = (step * Math.PI) / 36;
    return [x + distance * first * Math.cos(angle), y + distance * second * Math.cos(angle - lag)];
  });
}

function scatterRows(plot, rows, { outlier, cluster }) {
  const groups = new Map();
  rows.forEach((row, at) => {
    if (row.includes(null)) return;
    const own = cluster ? (cluster[at] < 0 ? "soft" : colour(cluster[at])) : "c0";
    const name = (outlier[at] ? "bad" : own) + (plot.holds(row) ? "" : " far");
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(row);
  });
  for (const [name, points] of groups) plot.dots(points, name);
  const beyond = rows.filter((row) => !row.includes(null) && !plot.holds(row)).length;
  if (beyond) plot.remark(`${count(beyond)} further out, drawn on the edge`);
  if (!rows.length) plot.remark(NO_ROWS);
}

function outliers({ outlier }, mark) {
  const flagged = outlier.filter(Boolean).length;
  return [mark, "bad", `outliers: ${count(flagged)} of ${count(outlier.length)}`];
}

function clusterEntries({ weights, clusterNames }, mark) {
  return weights.slice(0, 6).map((weight, at) => [mark, colour(at), `${clusterNames[at]}: ${percent(weight)}`]);
}

function pointsLegend(card, stream) {
  const own = stream.weights
    ? [...clusterEntries(stream, "●"), ["●", "soft", "trimmed"], ["┄", "soft", "threshold"]]
    : [["●", "c0", "ordinary"], ["○", "c0", "threshold"]];
  card.querySelector("h2").textContent = `Recent rows and the fused ${stream.weights ? "clusters" : "baseline"}`;
  legend(card, [...own, outliers(stream.points, "●")]);
}

function drawPoints(card, stream, fitAll) {
  const { points, centres, threshold, radius } = stream;
  const reach = radius ? Math.min(threshold, 2 * radius) : threshold;
  pointsLegend(card, stream);
  const [x, y] = [0, 1].map((axis) => {
    const along = (rows) => rows.map((row) => row[axis]);
    const range = view(along(points.rows), along(centres), reach * Math.max(...along(points.shapes)), fitAll);
    return { range, name: stream.pair[axis] };
  });
  const plot = new Plot(card.querySelector("svg"), x, y);
  scatterRows(plot, points.rows, points);
  centres.forEach((centre, at) => {
    plot.clippedLine(ellipse(centre, points.shapes[at], radius ?? threshold), `region ${colour(at)}`);
    if (stream.weights) plot.clippedLine(ellipse(centre, points.shapes[at], threshold), "faint dashed soft");
    plot.cross(centre);
  });
}

function drawSeries(card, stream, fitAll) {
  const { points } = stream;
  pointsLegend(card, stream);
  const [values, centres] = [points.rows, stream.centres].map((rows) => rows.map(([value]) => value));
  const oldest = -Math.max(values.length, 10);
  const reaches = points.shapes.map(([deviation]) => stream.threshold * deviation);
  const x = { range: [oldest, 0], name: "rows ago", whole: true };
  const y = { range: view(values, centres, Math.max(...reaches), fitAll), name: stream.pair[0] };
  const plot = new Plot(card.querySelector("svg"), x, y);
  scatterRows(plot, values.map((value, at) => [at + 1 - values.length, value]), points);
  centres.forEach((centre, at) => {
    const [low, high] = [centre - reaches[at], centre + reaches[at]];
    plot.line([[oldest, low], [0, low], [0, high], [oldest, high], [oldest, low]], `region ${colour(at)}`);
    plot.line([[oldest, centre], [0, centre]], `line centre ${colour(at)}`);
  });
}

function curvePlot(card, { places }, range) {
  const x = { range: [0, places.at(-1)], name: "point", whole: true };
  return new Plot(card.querySelector("svg"), x, { range, name: " " });
}

const along = ({ places }, values) => values.map((value, at) => [places[at], value]).filter(([, y]) => y !== null);

function drawCurves(card, stream, fitAll) {
  const { curves, weights } = stream;
  const { centres, deviations, rows, outlier } = curves;
  card.querySelector("h2").textContent = `Recent curves and the fused ${weights ? "clusters" : "mean"}`;
  const own = weights ? clusterEntries(stream, "━") : [["━", "c0", "mean ± 2 std dev"]];
  legend(card, [...own, ["─", "soft", "ordinary"], outliers(curves, "─")]);
  const edges = deviations ? [-2, 2].map((by) => centres[0].map((mean, at) => mean + by * deviations[at])) : [];
  const [low, high] = extent([...centres, ...edges, ...rows.filter((_, at) => !outlier[at])].flat(), 0);
  const range = view(rows.flat(), [(low + high) / 2], (high - low) / 2, fitAll);
  const plot = curvePlot(card, curves, range);
  rows.forEach((row, at) => plot.line(along(curves, row), outlier[at] ? "faint bad" : "faint soft"));
  if (deviations) plot.line([...along(curves, edges[0]), ...along(curves, edges[1]).reverse()], "area c0");
  centres.forEach((centre, at) => plot.line(along(curves, centre), `line centre ${colour(at)}`));
  const beyond = rows.filter((row) => row.some((value) => !plot.holds([0, value]))).length;
  if (beyond) plot.remark(`${count(beyond)} go further out than the edge`);
  if (!rows.length) plot.remark(NO_ROWS);
}

function drawComponents(card, curves) {
  const { components, shares } = curves;
  legend(card, shares.map((share, at) => ["━", colour(at), `${at + 1}: ${percent(share)} of the variance`]));
  const plot = curvePlot(card, curves, extent(components.flat()));
  components.forEach((values, at) => plot.line(along(curves, values), `line ${colour(at)}`));
}
