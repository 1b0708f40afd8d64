// The live map: a row for each node, and a column for the catalog and for each shard.

import * as api from "./api.js";
import { byId, count, html, number } from "./dom.js";

const POLL_MS = 1000;
const COMPACT = new Intl.NumberFormat("en", { notation: "compact" });

let drawn = "";

const groupsOf = ({ catalog, shards }) => [
  { ...catalog, name: "Catalog", short: "Catalog" },
  ...shards.map((shard) => ({ ...shard, name: `Shard ${shard.id}`, short: String(shard.id) })),
];

function replica(group, node) {
  const found = group.replica_states.find((one) => one.node === node.id);
  if (!found) return html("td");
  const state = group.leader === node.id ? "leader" : found.state;
  const said = [state === "current" ? "follower" : state, found.failure].filter(Boolean).join(": ");
  const title = `${group.name} on node ${node.id}: ${said}`;
  return html("td", {}, html("i", { class: `replica ${state}`, role: "img", "aria-label": said, title }));
}

function row(node, groups) {
  const troubles = [!node.up && "down", node.disk_full && "disk full", node.leaving && "leaving"];
  const trouble = troubles.filter(Boolean).join(", ");
  return html("tr", { class: node.up ? "up" : "lost" },
    html("th", { scope: "row", title: node.address }, `Node ${node.id} `,
      html("span", { class: trouble ? "trouble" : "note address" }, trouble || node.address)),
    groups.map((group) => replica(group, node)));
}

function draw(status) {
  const groups = groupsOf(status);
  const head = ({ name, short, leader }) => html("th",
    { scope: "col", class: leader ? "" : "trouble", title: leader ? name : `${name} has no leader` }, short);
  const size = ({ triples }) => html("td", {}, triples !== undefined && COMPACT.format(triples));
  const activity = ({ description, done, total }) => html("p", { class: "note activity" },
    description + (total ? ` (${number(done)} of ${number(total)})` : done ? ` (${number(done)})` : ""));
  byId("map").replaceChildren(
    html("table", {},
      html("thead", {}, html("tr", {}, html("th", { scope: "row" }, "Shard"), groups.map(head))),
      html("tbody", {}, status.nodes.map((node) => row(node, groups))),
      html("tfoot", {}, html("tr", {}, html("th", { scope: "row" }, "Triples"), groups.map(size)))),
    ...status.activities.map(activity));
}

/** The worst thing that is true of the cluster. */
function verdict(status) {
  const groups = groupsOf(status);
  const leaderless = groups.filter(({ leader }) => !leader);
  const down = status.nodes.filter(({ up }) => !up);
  const failed = groups.flatMap((group) => group.replica_states).filter(({ state }) => state === "failed");
  const full = status.nodes.find((node) => node.disk_full);
  if (leaderless.length === 1) return ["bad", `${leaderless[0].name} has no leader`];
  if (leaderless.length) return ["bad", `${leaderless.length} groups have no leader`];
  if (down.length) return ["warning", down.length > 1 ? `${down.length} nodes are down` : `Node ${down[0].id} is down`];
  if (failed.length) return ["warning", `${count(failed.length, "replica")} failed`];
  if (full) return ["warning", `Node ${full.id} has a full disk`];
  return ["good", "Healthy"];
}

function showHealth(level, text) {
  const health = byId("health");
  health.className = level;
  // A screen reader repeats a status each time that it is set.
  if (health.textContent !== text) health.textContent = text;
}

/** Keeps the map current while the page is in view, and tells `onStatus` what it learns. */
export async function watchCluster(onStatus) {
  if (!document.hidden) {
    try {
      const status = await api.status();
      const triples = status.shards.reduce((sum, shard) => sum + shard.triples, 0);
      byId("totals").textContent = `${count(triples, "triple")} · transaction ${status.tx}`;
      // Drawing anew would close a tooltip that is being read.
      const json = JSON.stringify({ ...status, tx: null });
      if (json !== drawn) draw(status);
      drawn = json;
      showHealth(...verdict(status));
      byId("cluster").classList.remove("stale");
      // A shard that nobody leads may hold triples that were not counted.
      onStatus(status, triples === 0 && status.shards.every(({ leader }) => leader));
    } catch (error) {
      showHealth("bad", error.title ?? "The router does not answer");
      byId("totals").textContent = drawn ? "Last known state" : error.message;
      byId("cluster").classList.add("stale");
    }
  }
  setTimeout(watchCluster, POLL_MS, onStatus);
}
