// The views that the live page of `watch` and its report share, and what the user has chosen in them.

import { drawDetail, lasting, scoreText } from "./detail.js";
import { choices, count, counted, element, find, moment, say, useZone } from "./text.js";
import { drawTimeline, incidentLink, reconcile, subject, wholePeriod } from "./timeline.js";

const PAGE_ENTRIES = 100;
const FEW_KEYS = 10;

/** Scroll a node's own list to it, and leave the page where it is. */
function reveal({ offsetTop, offsetHeight, parentNode: list }) {
  list.scrollTop = Math.min(Math.max(list.scrollTop, offsetTop + offsetHeight - list.clientHeight), offsetTop);
}

/**
 * `source.incident(id)` and `source.key(name)` promise a detail, or null if there is none, or
 * undefined if they could not tell. Gives the function that shows an overview.
 */
export function incidentViews(source) {
  let overview = null;
  let zoom = null; // a part of the whole period
  let least = 0; // of the scores that are shown
  let situation = null; // the id of the one whose incidents are shown
  let entries = PAGE_ENTRIES;
  let asked = 0;

  async function draw() {
    const whole = overview && wholePeriod(overview);
    find("#views").hidden = !(whole || find("#find").value);
    if (find("#views").hidden) return;
    const [from, to] = zoom ?? whole ?? [0, 1];
    const part = find("#find").value.toLowerCase();
    const matches = ({ key }) => key.toLowerCase().includes(part);
    const wanted = ({ kind, score, opened, closed }) => (score >= least || kind === "silence") && opened <= to && (closed ?? to) >= from;
    if (!overview.situations.some(({ id }) => id === situation)) situation = null;
    const belongs = (each) => situation === null || each.situation === situation;
    const incidents = overview.incidents.filter((each) => matches(each) && wanted(each) && belongs(each)).sort(order());
    const troubled = new Set(incidents.map(({ key }) => key));
    const keys = overview.keys.filter((each) => matches(each) && (situation === null || troubled.has(each.key)));
    const chosen = choice(incidents, keys);

    find("#find").hidden = overview.keyCount <= FEW_KEYS && !part;
    find("#find").placeholder = `Find among ${count(overview.keyCount)}`;
    find("#whole").hidden = !zoom;
    const matchingKeys = overview.matchingKeys - (overview.keys.length - keys.length);
    drawTimeline({ ...overview, keys, matchingKeys }, incidents, [from, to], chosen, (period) => change(() => (zoom = period)));
    drawSituations();
    drawScores();
    drawList(incidents, chosen);

    const turn = ++asked;
    let detail = await (chosen.id ? source.incident(chosen.id) : source.key(chosen.key));
    // A silence has no rows of its own, so it is shown with those that led up to it.
    if (detail?.kind === "silence") detail = { ...detail, groups: (await source.key(detail.key))?.groups ?? [] };
    if (turn === asked && detail !== undefined) drawDetail(detail, overview);
  }

  function change(action) {
    action();
    draw();
  }

  function choice(incidents, keys) {
    const [id, key] = ["incident", "key"].map((name) => choices().get(name));
    if (id !== null) return { id, key: overview.incidents.find((each) => each.id === id)?.key };
    return key !== null ? { key } : incidents[0] ?? { key: keys[0]?.key ?? "" };
  }

  function order() {
    const field = find("#order").value === "score" ? "score" : "opened";
    const openFirst = (a, b) => (overview.now ? (b.closed === null) - (a.closed === null) : 0);
    return (a, b) => openFirst(a, b) || b[field] - a[field];
  }

  /** With a single key they would only repeat its incidents. */
  function drawSituations() {
    find("#situations").hidden = !overview.situations.length || overview.keyCount < 2;
    const make = ({ id }) => {
      const entry = element("button", "entry", element("div", ""), element("span", ""), element("span", ""), element("span", ""));
      entry.addEventListener("click", () => change(() => (situation = situation === id ? null : id)));
      return entry;
    };
    const openFirst = overview.situations.toSorted((a, b) => (b.closed === null) - (a.closed === null) || b.opened - a.opened);
    reconcile(find("#situation-entries"), openFirst, ({ id }) => id, make, (entry, each) => {
      entry.classList.toggle("chosen", each.id === situation);
      entry.setAttribute("aria-pressed", each.id === situation);
      say(entry.children[0], each.summary);
      say(entry.children[1], counted(each.incidents, "incident"));
      say(entry.children[2], [moment(each.opened), each.incidents > 1 && each.first && `first on ${each.first}`].filter(Boolean).join(" · "));
      say(entry.children[3], lasting(each), each.closed === null ? "bad" : "");
    });
  }

  function drawScores() {
    const { minScores, minScore } = overview;
    const most = Math.max(...minScores.map(([, n]) => n), 1);
    const make = ([score]) => {
      const bar = element("button", "score-bar", element("span", "", String(score)), element("i", ""), element("span", ""));
      bar.addEventListener("click", () => change(() => (least = score > minScore ? score : 0)));
      return Object.assign(bar, { disabled: score < minScore });
    };
    reconcile(find("#score-bars"), minScores, ([score]) => score, make, (bar, [score, n]) => {
      bar.classList.toggle("chosen", score === (least || minScore));
      bar.style.setProperty("--share", n / most);
      say(bar.lastChild, count(n));
    });
  }

  function drawList(incidents, chosen) {
    const make = (incident) => {
      const title = ["div", "", element("b", "", incident.key), " ", subject(incident)];
      const cells = [title, ["b", ""], ["span", "", moment(incident.opened)], ["span", ""]];
      return Object.assign(element("a", "entry", ...cells.map((cell) => element(...cell))), { href: incidentLink(incident.id) });
    };
    reconcile(find("#entries"), incidents.slice(0, entries), ({ id }) => id, make, (entry, incident) => {
      entry.classList.toggle("chosen", incident.id === chosen.id);
      entry.children[1].textContent = incident.kind === "silence" ? "" : scoreText(incident.score);
      say(entry.children[3], lasting(incident), incident.closed === null ? "bad" : "");
    });
    const all = overview.incidentCount;
    say(find("#list h2"), incidents.length === all ? `Incidents: ${count(all)}` : `Incidents: ${count(incidents.length)} of ${count(all)}`);
    say(find("#more"), incidents.length > entries && `Show more of the other ${count(incidents.length - entries)}`);
    const dropped = overview.leftOut && `${count(overview.leftOut)} ${overview.now ? "older" : "lesser"} ones are left out.`;
    say(find("#no-entries"), incidents.length ? dropped : all ? "None matches." : "None was raised.");
  }

  find("#whole").addEventListener("click", () => change(() => (zoom = null)));
  find("#more").addEventListener("click", () => change(() => (entries += PAGE_ENTRIES)));
  for (const name of ["find", "order", "column", "reach"]) find(`#${name}`).addEventListener("input", draw);
  addEventListener("hashchange", async () => {
    await draw();
    for (const node of document.querySelectorAll(".lane.chosen, .entry.chosen")) reveal(node);
    // On a narrow screen the plots lie below the fold.
    if (find("#detail").getBoundingClientRect().top > innerHeight - 150) find("#detail").scrollIntoView({ behavior: "smooth" });
  });

  return (next) => {
    overview = next;
    useZone(next.timezone);
    return draw();
  };
}
