import { brief, byId, link, post, verdictLine } from "./dom.js";
import { explain, isEvidence, verify } from "./evidence.js";

let held = [], turn = 0; // Files are checked against the evidence that is held, if there is any.

const hashOf = async (bytes) => [...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes))];
const idOfText = async (text) => idOf(await hashOf(new TextEncoder().encode(text)));

// idOf returns the CID of the record with a hash: version 1, raw, SHA-256, in base32.
function idOf(hash) {
  const cid = [1, 0x55, 0x12, 32, ...hash];
  const bits = cid.map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return "b" + bits.match(/.{1,5}/g).map((five) => "abcdefghijklmnopqrstuvwxyz234567"[parseInt(five.padEnd(5, "0"), 2)]).join("");
}

const cannotTell = (why) => [verdictLine("wait", "Cannot tell:", why)];

// answer shows the lines that some work comes to, unless something else has been asked meanwhile.
async function answer(doing, work) {
  const mine = ++turn;
  byId("found").replaceChildren(verdictLine("muted", doing));
  const lines = await work().catch((error) => cannotTell(error.message));
  if (mine === turn) byId("found").replaceChildren(...lines);
}

// lookUp asks about a record, and about the one that would notarise it if it is a file.
async function lookUp({ name, ids }) {
  const set = byId("lookup-set").value;
  if (!set) return [verdictLine("bad", "No.", "There is no set yet.")];
  const { present } = await post(`/sets/${set}/lookup`, JSON.stringify({ records: ids.map((id) => ({ id })) }));
  const found = present.indexOf(true), id = ids[found];
  if (id) {
    return [verdictLine("good", "Yes.", `${name} is in ${set}${found ? " by its digest" : ""}, as `, brief(id), ". ",
      link("Get a receipt", `/v1/sets/${set}/records/${id}/receipt`, "receipt.json"))];
  }
  const proof = (text, id) => link(text, `/v1/sets/${set}/records/${id}/absence`, "absence.json");
  const offer = ids.length === 1 ? [proof("Get a proof of absence", ids[0])]
    : ["Get a proof of absence ", proof("for its digest", ids[1]), " or ", proof("for its bytes", ids[0]), "."];
  return [verdictLine("bad", "No.", `${name} is not in ${set}. `, ...offer)];
}

// checkAgainst leaves out the evidence that is about something else, unless all of it is.
async function checkAgainst(evidence, original) {
  const checks = await Promise.all(evidence.map(async (file) => ({ file, verdict: await verify(file, original?.ids) })));
  const matches = original ? checks.filter(({ verdict }) => verdict.valid) : [];
  return (matches.length ? matches : checks).flatMap(({ file, verdict }) => explain(verdict, file.name, original));
}

async function checkFile(file, evidence) {
  const hash = await file.arrayBuffer().then(hashOf).catch(() => null);
  const command = evidence.length ? "verify RECEIPT --file FILE" : "has SET --digest FILE";
  if (!hash) return cannotTell(`this browser cannot read ${file.name} whole. Try: bdso-peer ${command}`);
  const hex = hash.map((byte) => byte.toString(16).padStart(2, "0")).join("");
  const original = { name: file.name, ids: [idOf(hash), await idOfText("sha256:" + hex)] };
  return evidence.length ? checkAgainst(evidence, original) : lookUp(original);
}

function hold(evidence) {
  held = evidence;
  byId("held").hidden = !held.length;
  byId("held-names").textContent = held.map((file) => file.name).join(", ");
}

function takeFiles(...files) {
  if (!files.length) return;
  answer("Checking…", async () => {
    const evidence = [], originals = [], lines = [];
    for (const file of files) (await isEvidence(file) ? evidence : originals).push(file);
    if (evidence.length) hold(evidence);
    const against = held;
    for (const file of originals) lines.push(...await checkFile(file, against));
    return originals.length ? lines : checkAgainst(against);
  });
}

byId("lookup").onsubmit = (event) => {
  event.preventDefault();
  const text = byId("lookup-text").value, isID = /^bafkrei[a-z2-7]{52}$/.test(text.trim());
  answer("Asking the servers…", async () =>
    lookUp(isID ? { name: "That record", ids: [text.trim()] } : { name: "That text", ids: [await idOfText(text)] }));
};

byId("lookup-file").onchange = ({ target }) => {
  takeFiles(...target.files);
  target.value = "";
};

byId("forget").onclick = () => {
  hold([]);
  answer("", async () => []);
};

// A file may be dropped anywhere: missing the box must not make the browser open it.
document.ondragover = (event) => {
  event.preventDefault();
  byId("drop").classList.add("over");
};
document.ondragleave = () => byId("drop").classList.remove("over");
document.ondrop = (event) => {
  event.preventDefault();
  byId("drop").classList.remove("over");
  takeFiles(...event.dataTransfer.files);
};
