import { api, element, sleep } from "./dom.js";

// To count a set is to read all its IDs. So a count stands for this many times as long as it took, and for a
// few seconds at least, and the servers get a rest after each.
const patience = 20, shortest = 3000, rest = 3;
let counts = new Map();

// track says which sets and ledgers there are, by their paths.
export function track(paths) {
  counts = new Map(paths.map((path) => [path, counts.get(path) ?? { path, due: 0, node: element("span", "count number") }]));
}

// countOf returns the element that shows a count, and is kept up to date.
export const countOf = (path) => counts.get(path).node;

// refreshCount takes the one count that is most overdue, if any is.
export async function refreshCount() {
  const began = performance.now();
  const [next] = [...counts.values()].filter((count) => count.due <= began).sort((a, b) => a.due - b.due);
  if (!next) return;
  try {
    const { count } = await api(`${next.path}/count`);
    Object.assign(next.node, { textContent: count.toLocaleString(), title: `${count.toLocaleString()} record${count === 1 ? "" : "s"}` });
  } catch (error) {
    Object.assign(next.node, { textContent: "?", title: error.message });
  }
  const took = performance.now() - began;
  next.due = performance.now() + Math.max(shortest, patience * took);
  if ([...counts.values()].every((count) => count.due)) await sleep(rest * took);
}
