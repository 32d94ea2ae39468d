import { api, brief, byId, element, link } from "./dom.js";

const hashOf = async (bytes) => [...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes))];
const idOfText = async (text) => idOf(await hashOf(new TextEncoder().encode(text)));

// idOf returns the CID of the record with a hash: version 1, raw, SHA-256, in base32.
function idOf(hash) {
  const cid = [1, 0x55, 0x12, 32, ...hash];
  const bits = cid.map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return "b" + bits.match(/.{1,5}/g).map((five) => "abcdefghijklmnopqrstuvwxyz234567"[parseInt(five.padEnd(5, "0"), 2)]).join("");
}

const answer = (mood, verdict, ...rest) => byId("found").replaceChildren(element("b", mood, verdict), " ", ...rest);

// lookUp asks about a record, and about the one that would notarise it if it is a file.
async function lookUp(what, ...ids) {
  const set = byId("lookup-set").value;
  if (!set) return answer("bad", "No.", "There is no set yet.");
  answer("muted", "Asking the servers…");
  try {
    const { present } = await api(`/sets/${set}/lookup`, { records: ids.map((id) => ({ id })) });
    const found = present.indexOf(true), id = ids[found];
    if (!id) return answer("bad", "No.", `${what} is not in ${set}.`);
    answer("good", "Yes.", `${what} is in ${set}${found ? " by its digest" : ""}, as `, brief(id), ". ",
      link("Get a receipt", `/v1/sets/${set}/records/${id}/receipt`, "receipt.json"));
  } catch (error) {
    answer("wait", "Cannot tell:", error.message);
  }
}

async function lookUpFile(file) {
  if (!file) return;
  answer("muted", "Hashing the file…");
  const hash = await file.arrayBuffer().then(hashOf).catch(() => null);
  if (!hash) return answer("wait", "Cannot tell:", `this browser cannot read ${file.name} whole. Try: bdso-peer has SET --digest FILE`);
  const hex = hash.map((byte) => byte.toString(16).padStart(2, "0")).join("");
  lookUp(file.name, idOf(hash), await idOfText("sha256:" + hex));
}

byId("lookup").onsubmit = async (event) => {
  event.preventDefault();
  const text = byId("lookup-text").value;
  if (/^bafkrei[a-z2-7]{52}$/.test(text.trim())) lookUp("That record", text.trim());
  else lookUp("That text", await idOfText(text));
};

byId("lookup-file").onchange = ({ target }) => lookUpFile(target.files[0]).then(() => (target.value = ""));

// A file may be dropped anywhere: missing the box must not make the browser open it.
document.ondragover = (event) => {
  event.preventDefault();
  byId("drop").classList.add("over");
};
document.ondragleave = () => byId("drop").classList.remove("over");
document.ondrop = (event) => {
  event.preventDefault();
  byId("drop").classList.remove("over");
  lookUpFile(event.dataTransfer.files[0]);
};
