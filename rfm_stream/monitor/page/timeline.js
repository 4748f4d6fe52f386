// A lane for each key with its incidents, under the number of incidents of all keys.

import { clearCharts, loadChart } from "./charts.js";
import { count, element, find, legend, listed, moment, say, zone } from "./text.js";

const LOAD_STEPS = 300;
const MANY_LANES = 10; // more are drawn closer together
const LANES_IN_VIEW = 15;

export const keyName = (key) => key || "(no key)";
export const subject = ({ kind, names }) => (kind === "silence" ? "fell silent" : listed(names));

/** Make a node's children stand for the items. Those that stay keep their focus and clicks. */
export function reconcile(parent, items, idOf, make, update) {
  const old = new Map([...parent.children].map((node) => [node.itemId, node]));
  const nodes = items.map((item) => {
    const node = old.get(idOf(item)) ?? Object.assign(make(item), { itemId: idOf(item) });
    update(node, item);
    return node;
  });
  const kept = new Set(nodes);
  for (const node of old.values()) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) node === next ? (next = node.nextSibling) : parent.insertBefore(node, next);
}

/** From the first row or incident to the last, or null if there is none. */
export function wholePeriod({ keys, incidents }) {
  const times = [...keys.flatMap(({ first, last }) => [first, last]), ...incidents.flatMap(({ opened, closed }) => [opened, closed])];
  const known = times.filter((time) => time !== null);
  if (!known.length) return null;
  const from = Math.min(...known);
  return [from, Math.max(...known, from + 1)];
}

export const incidentLink = (id) => `#${new URLSearchParams({ incident: id })}`;
export const keyLink = (key) => `#${new URLSearchParams({ key })}`;

export function drawTimeline(overview, incidents, period, chosen, onZoom) {
  const [from, to] = period;
  const own = new Map(overview.keys.map(({ key }) => [key, []]));
  for (const incident of incidents) own.get(incident.key)?.push(incident);
  // By the highest score, and on a live page open incidents first.
  const rank = (key) => Math.max(-1, ...own.get(key).map(({ closed, score }) => Math.min(score, 1e6) + (overview.now && closed === null ? 2e6 : 0)));
  const lanes = overview.keys.map((lane) => ({ ...lane, rank: rank(lane.key) }));
  lanes.sort((a, b) => b.rank - a.rank || a.key.localeCompare(b.key, "en", { numeric: true }));

  const holder = find("#lanes");
  holder.classList.toggle("many", lanes.length > MANY_LANES);
  holder.style.setProperty("--span", to - from);
  const makeLane = ({ key }) => {
    const name = Object.assign(element("a", "", keyName(key)), { href: keyLink(key), title: key });
    return element("div", "lane", name, element("div", "track"));
  };
  reconcile(holder, lanes, ({ key }) => key, makeLane, (node, lane) => {
    node.classList.toggle("chosen", lane.key === chosen.key);
    drawTrack(node.lastChild, lane, own.get(lane.key), period, chosen);
  });

  drawLoad(incidents, period, onZoom);
  say(find("#period"), `${moment(from)} to ${moment(to)}, ${zone()}`);
  const silences = incidents.some(({ kind }) => kind === "silence") ? [["▮", "amber", "silence"]] : [];
  legend(find("#timeline"), [["▮", "bad", "incident"], ...silences, ["━", "good pale", "normal"], ["━", "soft pale", "learning"], ["↔", "soft", "drag along the dates to zoom"]]);
  const hidden = overview.matchingKeys - lanes.length;
  const scroll = lanes.length > LANES_IN_VIEW && `${count(lanes.length)} keys, the worst first. Scroll for the others.`;
  const remarks = [scroll, hidden && `${count(hidden)} more are not shown.`, !lanes.length && "No key matches."];
  say(find("#more-keys"), remarks.filter(Boolean).join(" "));
}

function drawTrack(track, { first, last, learned }, incidents, [from, to], chosen) {
  const spans = first === null ? [] : [{ id: 0, className: "learning", a: first, b: learned ?? last }];
  if (learned !== null) spans.push({ id: 1, className: "watched", a: learned, b: last });
  for (const incident of incidents) {
    const { id, kind, opened, closed } = incident;
    const end = closed ?? (kind === "silence" ? to : last ?? to);
    spans.push({ id, className: `${kind}${id === chosen.id ? " chosen" : ""}`, a: opened, b: end, incident });
  }
  const make = ({ incident }) => {
    if (!incident) return element("i", "");
    const title = `${moment(incident.opened)}: ${subject(incident)}`;
    return Object.assign(element("a", ""), { href: incidentLink(incident.id), title, tabIndex: -1 });
  };
  reconcile(track, spans.filter(({ a, b }) => a <= to && b >= from), ({ id }) => id, make, (node, { className, a, b }) => {
    node.className = className;
    node.style.setProperty("--a", Math.max(a, from) - from);
    node.style.setProperty("--b", Math.min(b, to) - from);
  });
}

function drawLoad(incidents, [from, to], onZoom) {
  const holder = find("#load > div");
  if (holder.matches(":active")) return; // somebody is dragging
  const step = (to - from) / LOAD_STEPS;
  const counts = Array(LOAD_STEPS + 1).fill(0);
  const place = (time) => Math.min(Math.max(Math.floor((time - from) / step), 0), LOAD_STEPS - 1);
  for (const { opened, closed } of incidents) {
    for (let at = place(opened); at <= place(closed ?? to); at++) counts[at]++;
  }
  clearCharts(holder);
  // Later, so that the chart outlives the event that it is handling.
  loadChart(holder, counts.map((_, at) => from + at * step), counts, [from, to], (period) => setTimeout(onZoom, 0, period));
  const most = Math.max(...counts);
  say(find("#load > span"), most > 1 ? `Up to ${count(most)} open` : "All keys");
}
