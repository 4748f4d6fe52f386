// Values over time, drawn by uPlot. Charts that are shown together share their cursor and zoom.

import { element, moment, number, zone } from "./text.js";

const GAP_STEPS = 4; // a pause of more than this many usual steps breaks the line
const BAND_ROOM = 0.6; // on each side of the readings, as a share of their range
const FONT = '11px system-ui, "Segoe UI", Roboto, "Liberation Sans", sans-serif';
const DAY = 86400;
const DAY_LABEL = uPlot.fmtDate("{D} {MMM}");
// By the least step between ticks, in seconds.
const TIME_LABELS = [
  [28 * DAY, uPlot.fmtDate("{MMM} {YYYY}")],
  [DAY, DAY_LABEL],
  [60, uPlot.fmtDate("{HH}:{mm}")],
  [1, uPlot.fmtDate("{HH}:{mm}:{ss}")],
  [0, uPlot.fmtDate("{mm}:{ss}.{fff}")],
];

const charts = new Map(); // by the element that holds them
const resizing = new ResizeObserver((holders) => {
  for (const chart of holders.flatMap(({ target }) => charts.get(target) ?? [])) {
    const width = chart.root.parentNode.clientWidth;
    if (width && width !== chart.width) chart.setSize({ width, height: chart.height });
  }
});

/** A colour of the page's style, which follows the dark mode. */
function ink(name, opacity = 1) {
  const hex = getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  return hex + Math.round(255 * opacity).toString(16).padStart(2, "0");
}

export function clearCharts(holder) {
  for (const chart of charts.get(holder) ?? []) chart.destroy();
  charts.set(holder, []);
  holder.replaceChildren();
}

function addChart(holder, place, options, data) {
  const tzDate = (time) => uPlot.tzDate(new Date(1000 * time), zone());
  const chart = new uPlot({ width: place.clientWidth, legend: { show: false }, tzDate, ...options }, data, place);
  charts.get(holder).push(chart);
  resizing.observe(holder);
  return chart;
}

function axis(options) {
  return { font: FONT, stroke: ink("soft"), grid: { stroke: ink("line"), width: 1 }, ticks: { show: false }, gap: 4, ...options };
}

/** A tick at midnight names its day. */
function timeLabels(chart, ticks, _axis, _space, step) {
  const [, label] = TIME_LABELS.find(([least]) => step >= least);
  return ticks.map((time) => {
    const date = uPlot.tzDate(new Date(1000 * time), zone());
    const midnight = step < DAY && !(date.getHours() || date.getMinutes() || date.getSeconds() || date.getMilliseconds());
    return (midnight ? DAY_LABEL : label)(date);
  });
}

/** Short enough for an axis, and with enough digits to tell apart values that differ by `step`. */
export function brief(value, step) {
  const [size, suffix] = [[1e12, "T"], [1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([least]) => step >= least / 10 && Math.abs(value) >= least) ?? [1, ""];
  return Math.abs(value) < 1e15 ? number(value / size, step / size) + suffix : number(value, step);
}

/** Steps that are round in one digit, so that a label never hides a digit of its tick. */
function valueTicks(chart, _axis, low, high) {
  const least = (high - low) / Math.max(chart.height / 30, 3);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const ticks = Array.from({ length: 12 }, (_, at) => (Math.ceil(low / step) + at) * step);
  return ticks.filter((value) => value <= high);
}

function padded(low, high) {
  const room = Math.max((high - low) * 0.08, Math.abs(high) * (high > low ? 1e-12 : 0.01)) || 1;
  return [low - room, high + room];
}

/** Holds the readings, and as much of the band as leaves them readable. */
function rangeOf(readings, edges) {
  const [values, ends] = [readings, edges].map((all) => all.filter((each) => each !== null));
  if (!values.length && !ends.length) return [0, 1];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const room = most > least ? BAND_ROOM * (most - least) : Infinity;
  const near = values.length ? ends.map((each) => Math.min(Math.max(each, least - room), most + room)) : ends;
  return padded(Math.min(least, ...near), Math.max(most, ...near));
}

/** The columns of a chart, with an empty point in each pause. */
function withGaps(columns) {
  const [time] = columns;
  const steps = time.slice(1).map((each, at) => each - time[at]);
  const usual = steps.toSorted((a, b) => a - b)[steps.length >> 1];
  const pauses = (at) => steps[at] > GAP_STEPS * usual;
  return columns.map((values, index) => values.flatMap((value, at) => (pauses(at) ? [value, index ? null : value + usual] : [value])));
}

function shade(chart, spans) {
  const { ctx, bbox } = chart;
  for (const { from, to, tone } of spans) {
    const [start, end] = [from, to ?? chart.scales.x.max].map((time) => chart.valToPos(time, "x", true));
    const [left, right] = [Math.max(start, bbox.left), Math.min(Math.max(end, start + 3), bbox.left + bbox.width)];
    ctx.fillStyle = ink(tone, 0.14);
    if (left < right) ctx.fillRect(left, bbox.top, right - left, bbox.height);
  }
}

/** A figure whose caption gives `remark`, or under the cursor what `read` says of that point. */
function figure(holder, data, { name, remark = "", read, height, rows, spans = [], period, onZoom, range, ...drawn }) {
  const caption = element("span", "", remark);
  const place = element("figure", "chart", element("figcaption", "", Object.assign(element("b", "", name), { title: name }), caption));
  holder.append(place);
  const when = (time) => (rows ? `${-time} rows ago` : moment(time));
  const x = rows ? { values: (_, ticks) => ticks.map((each) => (each ? `${-each} rows ago` : "now")), space: 110, incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500] } : { values: timeLabels, space: 70 };
  const values = (chart, ticks) => ticks.map((value) => brief(value, ticks[1] - ticks[0] || Math.abs(value) / 100));
  const size = (_, labels) => Math.max(52, 6.5 * Math.max(0, ...(labels ?? []).map((label) => label.length)) + 8);
  const zoomed = (chart) => onZoom && chart.select.width > 4 && onZoom([0, chart.select.width].map((at) => chart.posToVal(chart.select.left + at, "x")));
  const chart = addChart(holder, place, {
    height,
    padding: [6, 20, 0, 0],
    scales: { x: { time: !rows, range: (_, from, to) => period ?? (from < to ? [from, to] : [from - 1, from + 1]) }, y: { range } },
    axes: [axis({ size: 22, ...x }), axis({ size, splits: valueTicks, values })],
    cursor: { y: false, points: { show: false }, drag: { x: Boolean(onZoom), setScale: false }, sync: { key: "time" } },
    hooks: {
      drawClear: [(chart) => shade(chart, spans)],
      setCursor: [({ cursor: { idx } }) => (caption.textContent = idx == null ? remark : `${when(data[0][idx])}: ${read(idx)}`)],
      setSelect: [zoomed],
    },
    ...drawn,
  }, data);
  chart.over.addEventListener("dblclick", () => onZoom?.(null));
}

/** With enough digits to tell a value from the ends of its band. */
export function against(value, low, high) {
  const step = (high - low || Math.abs(value - low) || Math.abs(value)) / 100 || 1;
  const [reading, ...ends] = [value, low, high].map((each) => (each == null ? null : brief(each, Math.max(step, Math.abs(each - low) / 1000))));
  return (reading ?? "missing") + (ends.includes(null) ? "" : `, expected ${[...new Set(ends)].join(" to ")}`);
}

/** One column's readings and expected band. Merged rows are drawn from their least to their greatest. */
export function bandChart(holder, time, { name, least, greatest, expected, low, high, peers }, { flagged, ...options }) {
  const top = greatest ?? least;
  const beyond = (at) => (high[at] !== null && top[at] > high[at] ? top[at] : low[at] !== null && least[at] < low[at] ? least[at] : null);
  const [from, to] = options.period ?? [-Infinity, Infinity];
  const visible = (values) => values.filter((_, at) => from <= time[at] && time[at] <= to);
  const range = options.range ?? rangeOf([least, top, ...(peers ? [peers] : [])].flatMap(visible), [low, high].flatMap(visible));
  const [floor, ceiling] = range;
  const marks = time.map((_, at) => (flagged ? (flagged[at] && least[at] !== null ? Math.min(Math.max(least[at], floor), ceiling) : null) : least[at] === null ? null : beyond(at)));
  const data = withGaps([time, high, low, expected, top, least, marks, ...(peers ? [peers] : [])]);
  const line = (stroke, width, more) => ({ stroke, width, points: { show: false }, ...more });
  // A reading between two missing ones has no line.
  const lone = (chart, index) => chart.data[index].flatMap((value, at, all) => (value !== null && all[at - 1] == null && all[at + 1] == null ? [at] : []));
  const series = [
    {},
    line(ink("c0", 0), 0.1),
    line(ink("c0", 0), 0.1),
    line(ink("soft", 0.8), 1, { dash: [4, 4] }),
    line(ink("c0"), 1, { show: Boolean(greatest) }),
    line(ink("c0"), greatest ? 1 : 1.4, { points: { show: false, filter: lone, size: 3, width: 0, fill: ink("c0") } }),
    { paths: () => null, points: { show: true, size: 4.5, width: 0, fill: ink("bad") } },
    ...(peers ? [line(ink("good"), 1.4)] : []),
  ];
  const bands = [{ series: [1, 2], fill: ink("c0", 0.13) }, ...(greatest ? [{ series: [4, 5], fill: ink("c0", 0.75) }] : [])];
  const read = (at) => against(data[6][at] !== null && !flagged ? data[6][at] : data[4][at], data[2][at], data[1][at]);
  figure(holder, data, { name, read, series, bands, ...options, range });
}

/** The score of the whole key, up to a few times the least that raises an incident. */
export function scoreChart(holder, time, score, minScore, options) {
  const ceiling = Math.min(Math.max(1.5 * minScore, ...score), 4 * minScore);
  const [, exact, ...drawn] = withGaps([time, score, score.map((each) => each && Math.min(each, ceiling)), time.map(() => minScore)]);
  const series = [{}, { stroke: ink("c2"), fill: ink("c2", 0.12), points: { show: false } }, { stroke: ink("bad"), dash: [4, 4], points: { show: false } }];
  const read = (at) => (exact[at] === null ? "not scored" : number(exact[at], 0.01));
  const remark = `an incident opens at ${minScore}${score.some((each) => each > ceiling) ? `; drawn up to ${ceiling}` : ""}`;
  figure(holder, [withGaps([time])[0], ...drawn], { name: "Score", remark, read, series, range: [0, 1.05 * ceiling], ...options });
}

/** Counts in even steps of time, under the timeline's axis. */
export function loadChart(holder, time, counts, period, onZoom) {
  const zoomed = ({ select, posToVal }) => select.width > 4 && onZoom([0, select.width].map((at) => posToVal(select.left + at, "x")));
  const inner = (chart, ticks) => ticks.map((each) => (Math.abs(chart.valToPos(each, "x") / chart.width - 0.5) < 0.5 - 20 / chart.width ? each : null));
  const values = (chart, ticks, ...more) => timeLabels(chart, ticks, ...more).map((label, at) => (ticks[at] === null ? null : label));
  const chart = addChart(holder, holder, {
    height: 54,
    padding: [0, 0, 2, 0],
    scales: { x: { range: period }, y: { range: [0, Math.max(...counts, 3)] } },
    axes: [axis({ side: 0, size: 22, space: 60, filter: inner, values }), { show: false }],
    series: [{}, { paths: uPlot.paths.stepped({ align: 1 }), stroke: ink("bad", 0), fill: ink("bad", 0.6), points: { show: false } }],
    cursor: { y: false, points: { show: false }, drag: { setScale: false } },
    hooks: { setSelect: [zoomed] },
  }, [time, counts]);
  chart.over.addEventListener("dblclick", () => onZoom(null));
}
