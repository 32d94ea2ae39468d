import { byId } from "./dom.js";

const span = 60_000; // Milliseconds shown, once there are that many.
const left = 52, right = 592, top = 8, bottom = 148;
let samples = [], previous;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// plot adds one status. It takes the (f+1)th highest of the servers' rates, which liars cannot inflate.
export function plot(status) {
  const now = performance.now();
  if (previous) {
    const gains = status.servers.map((server) => {
      const before = previous.servers.find(({ id }) => id === server.id); // The members may have changed.
      return server.reachable && before?.reachable ? Math.max(server.stored - before.stored, 0) : 0;
    });
    const rate = (gains.sort((a, b) => b - a)[status.f] * 1000) / (now - previous.at);
    samples = [...samples.filter((sample) => now - sample.at <= span), { at: now, rate }];
    byId("rate").textContent = Math.round(rate).toLocaleString();
  }
  previous = { at: now, servers: status.servers };
  draw(now);
}

function draw(now) {
  const peak = Math.max(10, ...samples.map((sample) => sample.rate));
  const magnitude = 10 ** Math.floor(Math.log10(peak));
  const ceiling = [1, 2, 4, 6, 10].map((step) => step * magnitude).find((value) => value >= peak);
  const shown = Math.max(10_000, now - (samples[0]?.at ?? now));
  const y = (rate) => bottom - ((bottom - top) * rate) / ceiling;
  const points = samples.map((sample) => [right - ((right - left) * (now - sample.at)) / shown, y(sample.rate)]);
  const area = points.length ? [[points[0][0], bottom], ...points, [points.at(-1)[0], bottom]] : [];
  byId("plot").replaceChildren(
    ...[0, ceiling / 2, ceiling].flatMap((rate) => [
      shape("line", { x1: left, x2: right, y1: y(rate), y2: y(rate) }),
      shape("text", { x: left - 8, y: y(rate) + 4, "text-anchor": "end" }, rate.toLocaleString()),
    ]),
    shape("text", { x: left, y: 166 }, `${Math.round(shown / 1000)} s ago`),
    shape("text", { x: right, y: 166, "text-anchor": "end" }, "now"),
    shape("polygon", { points: area.join(" ") }),
    shape("polyline", { points: points.join(" ") }),
  );
}
