// Everything on the page is built here, from text nodes. Nothing is ever parsed as HTML.

export const kinds = { set: "set", ledger: "ledger", ordered: "ordered ledger" };

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// brief shows the end of an ID, where IDs differ, and the whole of it on hover.
export function brief(id) {
  const node = element("span", "mono muted", "…" + id.slice(-8));
  node.title = id;
  return node;
}

// timeOf shows a time to the second, and the whole of it on hover. A "no later than" stays true only if rounded up.
export function timeOf(time, round = Math.floor) {
  const text = new Date(round(Date.parse(time) / 1000) * 1000).toISOString().replace("T", " ").replace(".000Z", " UTC");
  return Object.assign(element("time", "", text), { dateTime: time, title: time });
}

export const verdictLine = (mood, verdict, ...rest) => element("p", "", element("b", mood, verdict), " ", ...rest);

export function link(text, href, download) {
  return Object.assign(element("a", "", text), { href, download });
}

// fill replaces a list's items, unless the data is as it was: that would lose the focus and the selection.
export function fill(id, data, render, whenEmpty = "") {
  const list = byId(id), state = JSON.stringify(data);
  if (list.dataset.state === state) return;
  list.dataset.state = state;
  list.replaceChildren(...data.map(render));
  if (!data.length && whenEmpty) list.append(element("li", "empty", whenEmpty));
}

export const post = (path, body) => api(path, { method: "POST", body });

export async function api(path, request) {
  const response = await fetch("/v1" + path, request);
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error.message), { code: body.error.code });
  return body;
}

export const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

// poll runs refresh again and again, while the page is visible.
export async function poll(milliseconds, refresh, onError) {
  for (;;) {
    if (!document.hidden) await refresh().catch(onError);
    await sleep(milliseconds);
  }
}
