import { refreshObjects } from "./browse.js";
import { refreshCount } from "./counts.js";
import { api, brief, byId, element, fill, kinds, poll } from "./dom.js";
import "./lookup.js";
import { plot } from "./plot.js";
import { showHealth, showServers } from "./servers.js";

let me, epoch;

async function refreshStatus() {
  const status = await api("/status");
  if (me !== status.key || epoch !== status.epoch) {
    ({ key: me, epoch } = status);
    byId("identity").replaceChildren("Cluster ", brief(status.cluster), `, in epoch ${epoch}, tolerates ${status.f} lying server${status.f === 1 ? "" : "s"}. You are `, brief(me), ".");
  }
  showServers(status);
  plot(status);
}

function legItem(leg, matched) {
  const item = element("li", "", `${kinds[leg.kind]} ${leg.name}: `);
  if (leg.delivered) item.append(element("span", "good", leg.index ? `delivered, as entry ${leg.index}` : "delivered"));
  else if (!leg.accepted) item.append(element("span", "wait", "waiting for ", leg.party === me ? "you" : brief(leg.party), " to accept"));
  else if (matched) item.append(element("span", "wait", "waiting for its target" + (leg.problem ? `: ${leg.problem}` : "")));
  else item.append(element("span", "muted", "accepted"));
  item.append(element("div", "terms muted",
    element("span", "", "party ", brief(leg.party), leg.party === me ? " (you)" : ""), ", ",
    element("span", "", "record ", brief(leg.record)), ", ",
    element("span", "", "cluster ", brief(leg.cluster))));
  return item;
}

async function refreshDeals() {
  if (!me) await refreshStatus(); // The list marks this key's legs, and is drawn again only when it changes.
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
poll(100, refreshCount);
poll(3000, refreshDeals, complain("deals"));
