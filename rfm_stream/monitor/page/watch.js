// The live page of `watch`: the views of incidents, on what the daemon has seen since it started.

import { incidentViews } from "./incidents.js";
import { ask, follow } from "./live.js";
import { counted, find, say } from "./text.js";
import { drawFlowTiles, drawIncidentTiles } from "./tiles.js";

const PERIOD_MS = 2000;

const detail = async (path, query) => (await ask(path, query))?.detail;
const show = incidentViews({
  incident: (id) => detail("incident", { id }),
  key: (key) => detail("key", { key, find: find("#column").hidden ? "" : find("#column").value, newest: find("#reach").value }),
});

function draw(data) {
  drawIncidentTiles(data);
  drawFlowTiles(data);
  const faults = data.receivers.filter(({ fault, waiting }) => fault && waiting);
  const told = faults.map(({ name, fault, waiting }) => `${name} has not taken ${counted(waiting, "incident")}: ${fault}.`);
  say(find("#undelivered"), told.join(" "));
  show(data);
  const why = data.notes.length ? `: ${data.notes.join("; ")}` : " since this daemon started";
  say(find("#empty"), find("#views").hidden && `No rows yet${why}.`);
}

find("#order").value = "time";
const query = () => ({ find: find("#find").value });
const { refresh } = follow({ period: PERIOD_MS, query, about: ({ minScore }) => [`--min-score ${minScore}`], draw });
find("#find").addEventListener("input", refresh);
