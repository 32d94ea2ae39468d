import { refreshObjects } from "./browse.js";
import { api, brief, byId, element, fill, poll } from "./dom.js";
import "./lookup.js";
import { plot } from "./plot.js";

let me;

function showHealth(mood, text) {
  Object.assign(byId("health"), { className: `badge ${mood}`, textContent: text });
}

function serverRow(server) {
  const mood = !server.reachable ? "bad" : server.problem ? "wait" : "good";
  return element("tr", "",
    element("td", "", server.name),
    element("td", "", brief(server.id)),
    element("td", "number", server.reachable ? `${server.rtt_ms.toFixed(1)} ms` : "–"),
    element("td", "number", server.reachable ? server.lag.toLocaleString() : "–"),
    element("td", `dot ${mood}`, server.problem ?? (server.leader ? "up, orders the ledgers" : "up")));
}

async function refreshStatus() {
  const status = await api("/status");
  const up = status.servers.filter((server) => server.reachable).length, all = status.servers.length;
  if (me !== status.key) {
    me = status.key;
    byId("identity").replaceChildren("Cluster ", brief(status.cluster), ` tolerates ${status.f} lying server${status.f === 1 ? "" : "s"}. You are `, brief(me), ".");
  }
  showHealth(!status.healthy ? "bad" : up < all ? "wait" : "good", `${up} of ${all} servers answer; a quorum is ${status.quorum}`);
  fill("servers", status.servers, serverRow);
  plot(status);
}

function legItem(leg, matched) {
  const item = element("li", "", `${leg.kind === "set" ? "set" : "ordered ledger"} ${leg.name}: `);
  if (leg.delivered) item.append(element("span", "good", leg.index ? `delivered, as entry ${leg.index}` : "delivered"));
  else if (!leg.accepted) item.append(element("span", "wait", "waiting for ", leg.party === me ? "you" : brief(leg.party), " to accept"));
  else if (matched) item.append(element("span", "wait", "waiting for its target" + (leg.problem ? `: ${leg.problem}` : "")));
  else item.append(element("span", "muted", "accepted"));
  return item;
}

async function refreshDeals() {
  const { deals, next } = await api("/deals?limit=200");
  deals.sort((a, b) => a.complete - b.complete || a.label.localeCompare(b.label));
  fill("deals", next ? [...deals, null] : deals, (deal) => {
    if (!deal) return element("li", "empty", "There are more: bdso-peer deal list shows them all.");
    const matched = deal.legs.every((leg) => leg.accepted);
    return element("li", "",
      element("p", "", deal.label || brief(deal.id), element("span", `badge ${deal.complete ? "good" : "wait"}`, deal.complete ? "complete" : "waiting")),
      element("ul", "", ...deal.legs.map((leg) => legItem(leg, matched))));
  }, "No deal names your key yet.");
}

const complain = (id) => (error) => fill(id, [error.message], (text) => element("li", "bad", text));

poll(1000, refreshStatus, () => showHealth("bad", "the gateway does not answer"));
poll(2000, refreshObjects, complain("objects"));
poll(3000, refreshDeals, complain("deals"));
