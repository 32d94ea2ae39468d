import { brief, element, kinds, post, timeOf, verdictLine } from "./dom.js";

// isEvidence tells a receipt, a proof of absence or an export by its first fields, however it was saved.
export async function isEvidence(file) {
  const bytes = new Uint8Array(await file.slice(0, 4096).arrayBuffer().catch(() => 0));
  const start = new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
  return [/^\s*\{/, /"version":\s*\d/, /"cluster":\s*"/, /"kind":\s*"(set|ledger|ordered|deal|absent|seal|export)"/].every((field) => field.test(start));
}

// verify has the gateway check evidence, and if there are IDs, that it is about one of them.
export const verify = (evidence, ids) => post("/verify" + (ids ? `?id=${ids}` : ""), evidence);

function claimLine({ claim, as_of }, source, original) {
  const subject = original?.name ?? element("span", "", "Record ", claim.record ? brief(claim.record) : "");
  const how = original && claim.record === original.ids[1] ? " by its digest" : "";
  if (claim.kind === "absent") {
    return verdictLine("wait", "Absent.", `${source} is a proof of absence. `, subject, ` was not in set ${claim.name}${how} at `, timeOf(as_of), ".");
  }
  const valid = (...rest) => verdictLine("good", "Valid.", `${source} `, ...rest, ".");
  if (claim.kind === "deal") return valid("is a receipt. Deal ", brief(claim.deal), " is complete");
  if (claim.kind === "seal") {
    const count = claim.count ?? 0;
    return valid(`is an export of ${count.toLocaleString()} record${count === 1 ? "" : "s"}, with ${claim.whole ? "every set and ledger" : "the sets and ledgers in it"} complete at `,
      timeOf(as_of), original ? `. It holds ${original.name}, or its digest` : "");
  }
  return valid("is a receipt. ", subject, ` is ${claim.index ? `entry ${claim.index} of` : "in"} ${kinds[claim.kind]} ${claim.name}`,
    ...(claim.owner ? [" of ", brief(claim.owner)] : []), how);
}

function proofLines(proof, source, original) {
  const authors = (proof.authors ?? []).flatMap((author) => ["Added by ", brief(author), ". "]);
  return [
    claimLine(proof, source, original),
    ...(proof.stored_by ? [element("p", "", ...authors, "Stored no later than ", timeOf(proof.stored_by, Math.ceil), ".")] : []),
    ...proof.signers.filter((signer) => signer.far).map((signer) => element("p", "wait", `${signer.name} gives `, timeOf(signer.time), ", which is far from the rest.")),
  ];
}

// trustLines says what some proofs of one epoch rest on.
function trustLines(proofs, hasChanged) {
  const [{ cluster, epoch, n, f }] = proofs;
  const signers = [...new Map(proofs.flatMap((proof) => proof.signers).map((signer) => [signer.id, signer])).values()]
    .sort((a, b) => a.name.localeCompare(b.name));
  const isShort = (proof) => proof.signers.filter((signer) => !signer.stolen).length <= f;
  return [
    element("p", "muted", "This trusts cluster ", element("span", "mono", cluster), `${hasChanged ? ` in epoch ${epoch}` : ""}, with n = ${n} and f = ${f}. Signed by `,
      ...signers.flatMap(({ name, id }, i) => [`${i ? ", " : ""}${name} (`, brief(id), ")"]), "."),
    ...signers.filter((signer) => signer.stolen).map(({ name }) => verdictLine("wait", "Warning:", `the key of ${name} has since been marked as stolen.`)),
    ...(proofs.some(isShort) ? [verdictLine("bad", "Warning:", "without the stolen keys, too few have signed.")] : []),
    ...(f === 0 ? [verdictLine("bad", "Warning:", "f is 0, so any one of its servers could have made this up.")] : []),
  ];
}

// explain says what a verdict on a file of evidence means, for an original if there is one, and what it rests on.
export function explain(verdict, source, original) {
  if (!verdict.valid) {
    return [original
      ? verdictLine("bad", "Not proved.", `${source} proves nothing of ${original.name}: ${verdict.problem}.`)
      : verdictLine("bad", "Invalid.", `${source}: ${verdict.problem}.`)];
  }
  const proofs = [verdict, ...(verdict.others ?? [])], unshown = verdict.matches - proofs.length;
  const epochs = [...new Set(proofs.map((proof) => proof.epoch))];
  return [
    ...proofs.flatMap((proof) => proofLines(proof, source, original)),
    ...(unshown ? [element("p", "", `${unshown.toLocaleString()} more in it are valid too.`)] : []),
    ...epochs.flatMap((epoch) => trustLines(proofs.filter((proof) => proof.epoch === epoch), verdict.latest_epoch > 0)),
  ];
}
