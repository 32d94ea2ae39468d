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

// explain says what a verdict on a file of evidence means, for an original if there is one, and what it rests on.
export function explain(verdict, source, original) {
  if (!verdict.valid) {
    return [original
      ? verdictLine("bad", "Not proved.", `${source} proves nothing of ${original.name}: ${verdict.problem}.`)
      : verdictLine("bad", "Invalid.", `${source}: ${verdict.problem}.`)];
  }
  const proofs = [verdict, ...(verdict.others ?? [])], unshown = verdict.matches - proofs.length;
  const signers = new Map(proofs.flatMap((proof) => proof.signers).map((signer) => [signer.name, signer.id]));
  return [
    ...proofs.flatMap((proof) => proofLines(proof, source, original)),
    ...(unshown ? [element("p", "", `${unshown.toLocaleString()} more in it are valid too.`)] : []),
    element("p", "muted", "This trusts cluster ", element("span", "mono", verdict.cluster), `, with n = ${verdict.n} and f = ${verdict.f}. Signed by `,
      ...[...signers.keys()].sort().flatMap((name, i) => [`${i ? ", " : ""}${name} (`, brief(signers.get(name)), ")"]), "."),
    ...(verdict.f === 0 ? [verdictLine("bad", "Warning:", "f is 0, so any one of its servers could have made this up.")] : []),
  ];
}
