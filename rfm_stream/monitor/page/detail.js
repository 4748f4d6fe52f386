// The plots of one incident's columns, or of all the columns of one key.

import { against, bandChart, clearCharts, scoreChart } from "./charts.js";
import { count, counted, duration, find, legend, listed, moment, number, say, zone } from "./text.js";
import { keyLink, keyName, subject } from "./timeline.js";

const MOST_PLOTS = 12;

let drawnAs = ""; // all that the plots depend on
let zoomedOn = { name: null, period: null };

export const scoreText = (score) => (score < 1000 ? number(score, score < 10 ? 0.1 : 1) : "999+");

export function lasting({ opened, closed }) {
  return closed === null ? "open" : closed > opened ? duration(closed - opened) : "one row";
}

/** `detail` is an incident's, a key's, or null if it is not known. */
export function drawDetail(detail, overview) {
  const ofKey = Boolean(detail) && !detail.id;
  find("#column").hidden = !ofKey || detail.columnCount <= MOST_PLOTS;
  find("#reach").hidden = !ofKey || !overview.now;
  find("#to-key").hidden = !detail?.id;
  if (!detail) {
    say(find("#detail h2"), "Not found");
    say(find("#verdict"), "");
    say(find("#facts"), "There is no such key or incident here. Another daemon of the job may have it.");
  } else if (ofKey) describeKey(detail);
  else describeIncident(detail);
  const spans = overview.incidents
    .filter(({ key }) => key === detail?.key)
    .map(({ kind, opened, closed }) => ({ from: opened, to: closed, tone: kind === "silence" ? "amber" : "bad" }));
  drawPlots(detail ?? { groups: [] }, spans, overview.minScore);
}

function describeIncident(incident) {
  const { key, kind, opened, closed, score, accepted, labels } = incident;
  say(find("#detail h2"), [key, subject(incident)].filter(Boolean).join(": "));
  say(find("#verdict"), closed === null ? "Open" : accepted ? "The new normal" : "Closed", `pill ${closed === null ? "bad" : "soft"}`);
  const facts = [`Opened ${moment(opened)} ${zone()}`, closed !== null && `lasted ${lasting(incident)}`, kind !== "silence" && `peak score ${scoreText(score)}`, ...labelTexts(key, labels)];
  say(find("#facts"), facts.filter(Boolean).join(" · "));
  find("#to-key").href = keyLink(key);
}

function labelTexts(key, labels) {
  return Object.entries(labels ?? {}).filter(([, text]) => text !== key).map(([name, text]) => `${name} ${text}`);
}

function describeKey({ key, learning, rows, season, notes, columnCount, labels, apart }) {
  say(find("#detail h2"), keyName(key));
  say(find("#verdict"), learning ? "Still learning" : apart?.length > 0 && `Apart from its peers in ${listed(apart)}`, "pill warn");
  const cycle = season && `cycle: ${typeof season === "number" ? duration(season) : season}`;
  say(find("#facts"), [counted(columnCount, "column"), rows && counted(rows, "row"), cycle, ...labelTexts(key, labels), ...(notes ?? [])].filter(Boolean).join(" · "));
  find("#column").placeholder = `Find among ${count(columnCount)}`;
}

function drawPlots(detail, spans, minScore) {
  const [holder, name] = [find("#plots"), detail.id ?? detail.key];
  const part = find("#column").hidden ? "" : find("#column").value.toLowerCase();
  const same = name === zoomedOn.name;
  if (!same) zoomedOn = { name, period: null };
  const { period } = zoomedOn;
  const state = JSON.stringify([name, part, period, spans, detail.groups]);
  // New rows wait while somebody reads the plots with the cursor.
  if (state === drawnAs || (same && drawnAs && holder.querySelector(".u-over:hover"))) return;
  drawnAs = state;

  const groups = detail.groups.filter(({ time }) => time.length);
  const plots = groups.flatMap(({ time, plots }) => plots.map((plot) => [time, plot]));
  const shown = plots.filter(([, plot]) => plot.name.toLowerCase().includes(part)).slice(0, MOST_PLOTS);
  const ends = groups.flatMap(({ time }) => [time[0], time.at(-1)]);
  const onZoom = (period) => setTimeout(() => {
    [zoomedOn, drawnAs] = [{ name, period }, ""];
    drawPlots(detail, spans, minScore);
  });
  const whole = [Math.min(...ends), Math.max(...ends, Math.min(...ends) + 1)];
  const options = { spans, onZoom, period: period ?? whole, height: shown.length > 2 ? 125 : 190 };

  holder.style.minHeight = `${holder.offsetHeight}px`; // or the page would jump while they are made
  clearCharts(holder);
  holder.classList.toggle("many", shown.length > 5);
  for (const [time, plot] of shown) bandChart(holder, time, plot, { ...options, remark: remarkOn(detail, plot.name) });
  if (groups.length) scoreChart(holder, groups[0].time, groups[0].score, minScore, { ...options, height: Math.min(options.height, shown.length > 5 ? 125 : 95) });
  requestAnimationFrame(() => (holder.style.minHeight = ""));

  const zoom = ["↔", "soft", period ? "double-click to zoom out" : "drag to zoom"];
  const peers = shown.some(([, plot]) => plot.peers) ? [["━", "good", "median of its peers"]] : [];
  const marks = [["━", "c0", "reading"], ["▮", "c0 pale", "expected band"], ["●", "bad", "outside it"], ["▮", "bad pale", "incident"], ...peers, zoom];
  legend(find("#detail"), groups.length ? marks : []);
  say(find("#no-plots"), whatIsMissing(detail, groups.length, shown.length, part));
}

function remarkOn({ columns }, name) {
  const column = columns?.find((each) => each.name === name);
  return column ? [column.reason, against(column.value, column.low, column.high)].filter(Boolean).join(": ") : "";
}

function whatIsMissing({ key, columns, columnCount }, groups, shown, part) {
  if (key === undefined) return "";
  if (!groups) {
    const named = (columns ?? []).map(({ name }) => `${name}, ${remarkOn({ columns }, name)}. `).join("");
    return `${named}Its rows are not held: there is room only for some keys and incidents, and a restart begins afresh.`;
  }
  if (part && !shown) return "No column that is held matches.";
  return !part && shown < columnCount ? `${count(shown)} of ${count(columnCount)} columns are shown, first those that incidents named.` : "";
}
