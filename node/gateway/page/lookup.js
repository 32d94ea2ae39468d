import { api, brief, byId, element, link } from "./dom.js";

const maxRecord = 1 << 20;

// idOf returns a record's CID: version 1, raw, SHA-256, in base32.
async function idOf(bytes) {
  const cid = [1, 0x55, 0x12, 32, ...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes))];
  const bits = cid.map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return "b" + bits.match(/.{1,5}/g).map((five) => "abcdefghijklmnopqrstuvwxyz234567"[parseInt(five.padEnd(5, "0"), 2)]).join("");
}

const answer = (mood, verdict, ...rest) => byId("found").replaceChildren(element("b", mood, verdict), " ", ...rest);

async function lookUp(what, id) {
  const set = byId("lookup-set").value, path = `/sets/${set}/records/${id}`;
  if (!set) return answer("bad", "No.", "There is no set yet.");
  answer("muted", "Asking the servers…");
  try {
    await api(path);
    answer("good", "Yes.", `${what} is in ${set}, as `, brief(id), ". ", link("Get a receipt", `/v1${path}/receipt`, "receipt.json"));
  } catch (error) {
    if (error.code === "not_found") answer("bad", "No.", `${what} is not in ${set}.`);
    else answer("wait", "Cannot tell:", error.message);
  }
}

async function lookUpFile(file) {
  if (!file) return;
  if (file.size > maxRecord) return answer("bad", "No.", `${file.name} is over 1 MiB, so it cannot be a record.`);
  lookUp(file.name, await idOf(await file.arrayBuffer()));
}

byId("lookup").onsubmit = async (event) => {
  event.preventDefault();
  const text = byId("lookup-text").value;
  if (/^bafkrei[a-z2-7]{52}$/.test(text.trim())) lookUp("That record", text.trim());
  else lookUp("That text", await idOf(new TextEncoder().encode(text)));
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
