// The live page of `run`: one key's rows against its fused result.

import { drawHistories, drawReadings } from "./history.js";
import { follow } from "./live.js";
import { drawShape } from "./shapes.js";
import { choices, count, duration, element, find, linkTo, listed, number, say, shortened } from "./text.js";
import { drawFlowTiles, drawOutlierTiles } from "./tiles.js";

const PERIOD_MS = 1000;
const MOST_LINKS = 8;

function query(shown) {
  const asked = choices();
  asked.set("find", find("#find").value);
  // Stay with the key that is shown when new ones arrive.
  if (shown?.stream && !asked.has("key")) asked.set("key", shown.stream.key);
  return asked;
}

function draw(shown) {
  const { stream } = shown;
  drawFlowTiles(shown);
  drawOutlierTiles(shown);
  drawKeys(shown);
  find("#stream").hidden = find("#columns").hidden = !stream;
  say(find("#empty"), !stream && whyEmpty(shown));
  if (!stream) return ["#progress", "#verdict"].forEach((each) => say(find(each), ""));
  find("#columns").hidden = stream.width === 1;
  ["#x", "#y"].forEach((each, axis) => offer(find(each), stream.names, stream.pair[axis]));
  drawVerdict(stream, shown.now);
  drawShape(stream, find("#all").checked);
  drawHistories(stream, shown.now);
  drawReadings(stream, find("#all").checked);
  drawChanges(stream);
  drawTable(stream);
}

function whyEmpty({ keyCount, waiting, window, notes }) {
  if (keyCount && choices().has("key")) {
    return `This daemon holds no result for the key “${choices().get("key")}”. It may be with another daemon of the job.`;
  }
  if (keyCount) return "No key matches.";
  if (notes.length) return `No result yet: ${notes.join("; ")}.`;
  const rows = waiting ? `${count(waiting)} rows wait, and a window takes ${count(window)}.` : "";
  return `No result yet. ${rows || "The first comes with the first full window."}`;
}

/** Options are replaced only when they change, and not while somebody is choosing. */
function offer(select, values, chosen) {
  const same = values.length === select.length && values.every((value, at) => value === select[at].value);
  if (same || select !== document.activeElement || !select.length) {
    if (!same) select.replaceChildren(...values.map((value) => new Option(shortened(value, 60), value)));
    if (select.value !== chosen) select.value = chosen;
  }
}

function drawKeys({ keyed, keys, keyCount, shifted, shiftedCount, stream }) {
  find("#keys").hidden = !keyed;
  find("#find").hidden = keyCount <= 10 && !find("#find").value;
  find("#find").placeholder = `Find among ${count(keyCount)}`;
  const chosen = stream?.key ?? choices().get("key");
  const sorted = keys.toSorted((a, b) => a.localeCompare(b, "en", { numeric: true }));
  offer(find("#key"), chosen === null || keys.includes(chosen) ? sorted : [chosen, ...sorted], chosen);

  const banner = find("#shifted");
  const links = shifted.slice(0, MOST_LINKS).map((key) =>
    Object.assign(element("a", "", shortened(key, 40)), { href: linkTo({ key }) }));
  const lead = `${count(shiftedCount)} ${shiftedCount === 1 ? "key has" : "keys have"} shifted:`;
  const fresh = element("p", "", lead, ...links);
  if (fresh.textContent !== banner.textContent) banner.replaceChildren(...fresh.childNodes);
  banner.hidden = !(keyed && shiftedCount);
}

const where = (names) => (names?.length ? ` in ${listed(names)}` : "");

const changeText = ({ what, columns, window }) =>
  `The ${what} changed${where(columns)} after ${count(window)} windows`;

function drawChanges({ changes }) {
  const lines = (changes ?? []).toReversed().map((change) =>
    element("li", "", `${changeText(change)}, found ${count(change.found_at + 1 - change.window)} windows later`));
  find("#changes").hidden = !lines.length;
  find("#changes ul").replaceChildren(...lines);
}

function drawVerdict({ sequence, used, stored, newest, shift, changes, history }, now) {
  const age = duration(now - (history.time.at(-1) ?? now));
  say(find("#progress"), `Window ${count(sequence)}, ${age} ago · ${count(used)} of ${count(stored)} stored used`);
  // While windows from before a change are stored, the result may still describe those.
  const change = changes?.findLast(({ window }) => window > sequence - stored);
  if (shift) say(find("#verdict"), `Shift${where(shift.columns)} since window ${count(shift.since)}`, "pill bad");
  else if (newest.outlying) say(find("#verdict"), `Newest window is outlying${where(newest.columns)}`, "pill warn");
  else if (change) say(find("#verdict"), changeText(change), "pill warn");
  else say(find("#verdict"), "Newest window is ordinary", "pill good");
}

function drawTable({ table: { centres, deviations, recent }, names, width, weights, clusterNames, radius, notes }) {
  const headings = weights
    ? clusterNames.map((name) => `Cluster ${name}`)
    : ["Fused value", "Std dev", "Median of recent rows", "Off by, in std dev"];
  const lines = centres[0].map((centre, at) => {
    const step = (deviations?.[at] ?? radius) / 50;
    const cell = (value) => element("td", "", value == null ? "–" : number(value, step));
    const name = element("th", "", names[at]);
    if (weights) return element("tr", "", name, ...centres.map((each) => cell(each[at])));
    const off = recent?.[at] != null ? (recent[at] - centre) / deviations[at] : NaN;
    const far = Number.isFinite(off) ? number(off, Math.max(0.1, Math.abs(off) / 1000)) : "–";
    const verdict = element("td", Math.abs(off) >= 1 ? "bad" : "", far);
    return element("tr", "", name, cell(centre), cell(deviations[at]), cell(recent?.[at]), verdict);
  });
  const first = lines.length < width ? `The first ${lines.length} of ${count(width)} columns` : "Column";
  const head = element("tr", "", ...[first, ...headings].map((text) => element("th", "", text)));
  find("table").replaceChildren(element("thead", "", head), element("tbody", "", ...lines));
  find("#notes").replaceChildren(...notes.map((note) => element("li", "", note)));
}

const about = ({ task, window }) => [task, `windows of ${count(window)}`];
const { refresh, redraw } = follow({ period: PERIOD_MS, query, about, draw });
for (const name of ["key", "x", "y"]) {
  find(`#${name}`).addEventListener("change", ({ target }) => (location.hash = linkTo({ [name]: target.value })));
}
find("#find").addEventListener("input", refresh);
find("#all").addEventListener("change", redraw);
addEventListener("hashchange", refresh);
