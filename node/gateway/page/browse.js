import { countOf, track } from "./counts.js";
import { api, brief, byId, element, fill, kinds, link, timeOf } from "./dom.js";

const longest = 2000; // Characters of one record that are shown.
let objects = [], chosen, next, turn = 0, hasDetails = true;

function baseOf(object) {
  if (object.kind === "set") return `/sets/${object.name}`;
  return object.kind === "ledger" ? `/ledgers/${object.owner}/${object.name}` : `/ordered/${object.name}`;
}

const pathOf = (object) => baseOf(object) + (object.kind === "set" ? "/records" : "/entries");

export async function refreshObjects() {
  ({ objects } = await api("/objects"));
  track(objects.map(baseOf));
  byId("export-all").hidden = !objects.length;
  if (!chosen && objects.length) choose(objects[0]);
  showObjects();
  const select = byId("lookup-set"), selected = select.value;
  fill("lookup-set", objects.filter((object) => object.kind === "set"), (set) => element("option", "", set.name));
  if (selected) select.value = selected;
}

function showObjects() {
  const items = objects.map((object) => ({ ...object, current: pathOf(object) === pathOf(chosen) }));
  fill("objects", items, (object) => {
    const button = element("button", "", element("span", "", object.name), element("span", "kind muted", kinds[object.kind]));
    if (object.owner) button.lastChild.append(" of ", brief(object.owner));
    button.append(countOf(baseOf(object)));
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
  byId("actions").hidden = false;
  byId("export").href = `/v1/export?name=${object.owner ? `${object.owner}/` : ""}${object.name}`;
  byId("records").replaceChildren();
  showObjects();
  loadMore();
}

// readPage does without who and when if the servers will not give them, as older ones do not, until the next reload.
async function readPage(query) {
  const detailed = hasDetails && await api(`${query}&details=true`).catch(() => null);
  if (detailed) return detailed;
  const plain = await api(query);
  hasDetails = false;
  return plain;
}

async function loadMore() {
  const mine = ++turn, path = pathOf(chosen);
  byId("more").hidden = true;
  byId("note").textContent = "Reading…";
  try {
    const page = await readPage(`${path}?limit=50` + (next ? `&${chosen.kind === "set" ? "after" : "from"}=${next}` : ""));
    if (mine !== turn) return; // Something else has been chosen meanwhile.
    byId("records").append(...(page.records ?? page.entries).map((record) => row(path, record)));
    next = page.next;
    byId("more").hidden = !next;
    byId("note").textContent = page.frozen ? "This ledger is frozen: its owner signed two next entries."
      : hasDetails ? "" : "The servers did not say who added these, or when.";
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
  const receipt = `/v1${path}/${record.index ?? record.id}/receipt`, about = element("span", "about");
  for (const leg of record.deals ?? []) {
    about.append(Object.assign(element("span", "badge good", "by deal"), { title: `Deal ${leg.deal}, leg ${leg.leg}, party ${leg.party}` }));
  }
  if (record.stored_by) {
    const authors = (record.authors ?? []).flatMap((author, i) => [i ? "" : "by ", brief(author), ", "]);
    const proof = Object.assign(link(timeOf(record.stored_by, Math.ceil), `${receipt}?details=true`, "receipt.json"), { className: "muted" });
    proof.firstChild.title = `Stored no later than ${record.stored_by}. Get a receipt that proves who and when.`;
    about.append(element("span", "details muted", ...authors, proof));
  }
  about.append(brief(record.id));
  if (!record.index) about.append(link("bytes", `/v1${path}/${record.id}/raw`, record.id));
  about.append(link("receipt", receipt, "receipt.json"));
  item.append(about);
  return item;
}

byId("more").onclick = loadMore;
byId("reload").onclick = () => {
  hasDetails = true;
  choose(chosen);
};
