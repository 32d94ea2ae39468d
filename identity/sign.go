package identity

import (
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

// A Purpose says what a signature is for. A signature made for one purpose or
// one cluster is worthless for any other.
type Purpose string

// Every purpose for which a key signs.
const (
	// PurposeRequest is a client's signature on a request.
	PurposeRequest Purpose = "request"
	// PurposeBatch is a server's signature on a batch of its endorsements.
	PurposeBatch Purpose = "batch"
	// PurposeLife is a server's word on which disk it runs from.
	PurposeLife Purpose = "life"
	// PurposeSession lets one libp2p peer ID speak for the signing key.
	PurposeSession Purpose = "session"
	// PurposeAddress is a member's word on where it can be reached.
	PurposeAddress Purpose = "address"
	// PurposeReceipt is a server's word that it has stored something.
	PurposeReceipt Purpose = "receipt"
	// PurposeEvidence is a server's word on a claim, with a time by its own clock.
	PurposeEvidence Purpose = "evidence"
	// PurposeTicket is a server's note to itself, which a client keeps for it.
	PurposeTicket Purpose = "ticket"
	// PurposeTake is a server's promise to take its cluster's legs of a deal.
	PurposeTake Purpose = "take"
	// PurposeCoordinate is a server's promise to store a deal's acceptances and carry its legs.
	PurposeCoordinate Purpose = "coordinate"
	// PurposeVote is a carrier's word that every party has accepted a deal.
	PurposeVote Purpose = "vote"
	// PurposeNotice is a helper's word that a leg is in its target.
	PurposeNotice Purpose = "notice"
	// PurposeCarry is a helper's promise to carry legs of a deal.
	PurposeCarry Purpose = "carry"
	// PurposeAdmission is a server's word that its rules allow some ordered requests.
	PurposeAdmission Purpose = "admission"
	// PurposePrevote and PurposePrecommit are a server's two votes in a round of ordering.
	PurposePrevote   Purpose = "prevote"
	PurposePrecommit Purpose = "precommit"
	// PurposeApproval is a member's consent to a plan for new members.
	PurposeApproval Purpose = "approval"
	// PurposeAttempt starts an attempt to carry a plan out.
	PurposeAttempt Purpose = "attempt"
	// PurposeCut is a server's word that it holds all that an epoch ends with.
	PurposeCut Purpose = "cut"
	// PurposeCommit is a commit made under SmartBFT. Such signatures are checked, and never made.
	PurposeCommit Purpose = "commit"
	// PurposeView was a report in SmartBFT's change of leader.
	//
	// Deprecated: nothing is signed or checked for it.
	PurposeView Purpose = "view"
)

// SignatureSize is the length of a signature in bytes.
const SignatureSize = ed25519.SignatureSize

// A Signature is an Ed25519 signature.
type Signature [SignatureSize]byte

// cachedKeys is how many public keys stay expanded for verification. An
// expanded key takes about 1.5 KiB and saves a fifth of each check.
const cachedKeys = 1024

var (
	// zip215 is the one rule by which signatures are judged. Under it, a
	// signature is valid in a batch exactly when it is valid alone, so two
	// servers never disagree.
	zip215   = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}
	verifier = cache.NewVerifier(cache.NewLRUCache(cachedKeys))
)

// Sign signs a message for one purpose in one cluster.
func (k *Key) Sign(purpose Purpose, cluster ClusterID, message []byte) Signature {
	return Signature(ed25519.Sign(k.private, signedBytes(purpose, cluster, message)))
}

// Verify reports whether the key signed the message for this purpose in this
// cluster. The zero key, which stands for "nobody", signs nothing: under ZIP-215 anyone could.
func (p PublicKey) Verify(purpose Purpose, cluster ClusterID, message []byte, signature Signature) bool {
	return claim{p, signedBytes(purpose, cluster, message), signature}.holds()
}

func (c claim) holds() bool {
	return c.key != PublicKey{} && verifier.VerifyWithOptions(c.key[:], c.signed, c.signature[:], zip215)
}

func signedBytes(purpose Purpose, cluster ClusterID, message []byte) []byte {
	const prefix = "bdso/1/"
	out := make([]byte, 0, len(prefix)+len(purpose)+1+len(cluster)+len(message))
	out = append(out, prefix...)
	out = append(out, purpose...)
	out = append(out, 0)
	out = append(out, cluster[:]...)
	return append(out, message...)
}
