import { api, brief, byId, element, fill, link } from "./dom.js";

const longest = 2000; // Characters of one record that are shown.
const kinds = { set: "set", ledger: "ledger", ordered: "ordered ledger" };
let objects = [], chosen, next, turn = 0;

function pathOf(object) {
  if (object.kind === "set") return `/sets/${object.name}/records`;
  return object.kind === "ledger" ? `/ledgers/${object.owner}/${object.name}/entries` : `/ordered/${object.name}/entries`;
}

export async function refreshObjects() {
  ({ objects } = await api("/objects"));
  if (!chosen && objects.length) choose(objects[0]);
  showObjects();
  const select = byId("lookup-set"), selected = select.value;
  fill("lookup-set", objects.filter((object) => object.kind === "set"), (set) => element("option", "", set.name));
  if (selected) select.value = selected;
}

function showObjects() {
  const items = objects.map((object) => ({ ...object, current: pathOf(object) === pathOf(chosen) }));
  fill("objects", items, (object) => {
    const button = element("button", "", element("span", "", object.name), element("span", "muted", kinds[object.kind]));
    if (object.owner) button.lastChild.append(" of ", brief(object.owner));
    button.setAttribute("aria-current", object.current);
    button.dataset.name = object.name;
    button.onclick = () => choose(object);
    return element("li", "", button);
  }, "None yet. Try: bdso-peer add notes hello");
}

function choose(object) {
  chosen = object;
  next = undefined;
  byId("title").textContent = `${object.name} (${kinds[object.kind]})`;
  byId("reload").hidden = false;
  byId("records").replaceChildren();
  showObjects();
  loadMore();
}

async function loadMore() {
  const mine = ++turn, path = pathOf(chosen);
  byId("more").hidden = true;
  byId("note").textContent = "Reading…";
  try {
    const page = await api(`${path}?limit=50` + (next ? `&${chosen.kind === "set" ? "after" : "from"}=${next}` : ""));
    if (mine !== turn) return; // Something else has been chosen meanwhile.
    byId("records").append(...(page.records ?? page.entries).map((record) => row(path, record)));
    next = page.next;
    byId("more").hidden = !next;
    byId("note").textContent = page.frozen ? "This ledger is frozen: its owner signed two next entries." : "";
  } catch (error) {
    if (mine === turn) byId("note").textContent = error.message;
  }
}

// visible replaces the characters that would hide or reorder the text around them.
const visible = (text) => text.replace(/[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, "\ufffd");

function row(path, record) {
  const size = `${record.size.toLocaleString()} bytes`;
  const text = record.text === undefined
    ? element("span", "text muted", `binary, ${size}`)
    : element("span", "text", visible(record.text.slice(0, longest)), record.text.length > longest ? `… (${size})` : "");
  const item = element("li", "", text);
  if (record.index) item.prepend(element("span", "index muted", record.index));
  for (const leg of record.deals ?? []) {
    item.append(Object.assign(element("span", "badge good", "by deal"), { title: `Deal ${leg.deal}, leg ${leg.leg}, party ${leg.party}` }));
  }
  item.append(brief(record.id));
  if (!record.index) item.append(link("bytes", `/v1${path}/${record.id}/raw`, record.id));
  item.append(link("receipt", `/v1${path}/${record.index ?? record.id}/receipt`, "receipt.json"));
  return item;
}

byId("more").onclick = loadMore;
byId("reload").onclick = () => choose(chosen);
