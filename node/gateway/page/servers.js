import { brief, byId, element, fill } from "./dom.js";

export function showHealth(mood, text) {
  Object.assign(byId("health"), { className: `badge ${mood}`, textContent: text });
}

function stateOf(server) {
  if (server.caught) return ["bad", "caught lying"];
  if (!server.reachable) return ["bad", "no answer"];
  if (server.excused) return ["wait", "up, contradicted itself"];
  if (server.observed) return ["wait", "up, suspected"];
  if (server.problem) return ["wait", "up, with a problem"];
  return ["good", server.leader ? "up, orders the ledgers" : "up"];
}

function remarksOn(server) {
  const lies = Object.entries(server.observed ?? {}).map(([kind, count]) => `${count.toLocaleString()} ${kind}`);
  return [
    server.caught && element("p", "bad", `Proved: ${server.caught}.`),
    server.problem && element("p", server.reachable ? "wait" : "bad", server.problem),
    server.excused && element("p", "wait", `It may not have lied: ${server.excused}.`),
    lies.length && element("p", "wait", `This gateway's own observation of its replies, which is no proof: ${lies.join(", ")}.`),
  ].filter(Boolean);
}

function serverRows(server) {
  const [mood, state] = stateOf(server), remarks = remarksOn(server), rows = new DocumentFragment();
  rows.append(element("tr", "",
    element("td", "", server.name),
    element("td", "", brief(server.id)),
    element("td", "number", server.reachable ? `${server.rtt_ms.toFixed(1)} ms` : "–"),
    element("td", "number", server.reachable ? server.lag.toLocaleString() : "–"),
    element("td", `dot ${mood}`, state)));
  if (remarks.length) rows.append(element("tr", "", Object.assign(element("td", "remarks", ...remarks), { colSpan: 5 })));
  return rows;
}

export function showServers({ servers, healthy, quorum }) {
  const up = servers.filter((server) => server.reachable).length;
  const caught = servers.filter((server) => server.caught);
  const suspected = servers.filter((server) => !server.caught && (server.excused || server.observed));
  showHealth(!healthy || caught.length ? "bad" : up < servers.length || suspected.length ? "wait" : "good", [
    ...caught.map((server) => `${server.name} caught lying: ${server.caught}`),
    ...suspected.map((server) => `${server.name} suspected`),
    `${up} of ${servers.length} servers answer; a quorum is ${quorum}`,
  ].join("; "));
  fill("servers", servers, serverRows);
}
