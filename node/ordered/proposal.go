package ordered

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hyperledger/SmartBFT/pkg/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// AssembleProposal is for SmartBFT. It takes all that is ready and fits, with a ticket or without.
func (e *engine) AssembleProposal(metadata []byte, _ [][]byte) types.Proposal {
	const admissionOverhead = identity.SignatureSize + 16
	var header pb.Admissions
	ready, included, size, payloadSize := e.pool.proposable(), map[*admission]bool{}, 0, 0
	for i, w := range ready {
		var more []*admission
		for _, a := range w.admissions {
			if !included[a] {
				more, size = append(more, a), size+len(a.encoded.GetRequests())+admissionOverhead
			}
		}
		if size += protowire.SizeBytes(len(w.request.Bytes)); size > maxProposal {
			ready = ready[:i]
			break
		}
		for _, a := range more {
			included[a], header.Admissions = true, append(header.Admissions, a.encoded)
		}
		payloadSize += protowire.SizeBytes(len(w.request.Bytes))
	}
	payload := make([]byte, 0, payloadSize)
	for _, w := range ready {
		payload = protowire.AppendBytes(payload, w.request.Bytes)
	}
	return types.Proposal{Header: pb.Marshal(&header), Payload: payload, Metadata: metadata}
}

// VerifyProposal is for SmartBFT. It names no requests, as the pool withdraws its own.
func (e *engine) VerifyProposal(p types.Proposal) ([]types.RequestInfo, error) {
	var header pb.Admissions
	if len(p.Header)+len(p.Payload) > maxProposal || len(p.Metadata) > maxMetadata || pb.Unmarshal(p.Header, &header, maxProposal/16) != nil {
		return nil, errors.New("the proposal is too large or malformed")
	}
	if metadata, err := metadataOf(p.Metadata); err != nil || !e.ballot.open(metadata) {
		return nil, errors.New("this server has already voted on that sequence in that view")
	}
	requests, err := e.chain.proposals.open(p).requests()
	if err == nil {
		_, err = e.admissions.cover(requests, header.GetAdmissions())
	}
	return nil, err
}

const maxMetadata = 1 << 10

// An opened proposal has its digest and its requests worked out at most once, though
// SmartBFT hands it over many times.
type opened struct {
	types.Proposal
	digest   func() protocols.Digest
	requests func() ([]*protocols.Request, error)
}

// lastProposal remembers the proposal that was opened last.
type lastProposal struct{ atomic.Pointer[opened] }

func (l *lastProposal) open(p types.Proposal) *opened {
	if o := l.Load(); o != nil && o.VerificationSequence == p.VerificationSequence &&
		bytes.Equal(o.Metadata, p.Metadata) && bytes.Equal(o.Header, p.Header) && bytes.Equal(o.Payload, p.Payload) {
		return o
	}
	o := &opened{
		Proposal: p,
		digest:   sync.OnceValue(func() protocols.Digest { return digestOf(p) }),
		requests: sync.OnceValues(func() ([]*protocols.Request, error) { return splitPayload(p.Payload) }),
	}
	l.Store(o)
	return o
}

func digestOf(p types.Proposal) protocols.Digest {
	hash := sha256.New()
	hash.Write(binary.BigEndian.AppendUint64(nil, uint64(p.VerificationSequence)))
	for _, part := range [][]byte{p.Metadata, p.Header, p.Payload} {
		hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		hash.Write(part)
	}
	return protocols.Digest(hash.Sum(nil))
}

// splitPayload accepts only the shortest encoding, since the payload is rebuilt from the
// stored requests when a decision is passed on.
func splitPayload(payload []byte) (requests []*protocols.Request, _ error) {
	for len(payload) > 0 {
		data, n := protowire.ConsumeBytes(payload)
		if n != protowire.SizeBytes(len(data)) || len(requests) == maxProposalRequests {
			return nil, errors.New("the proposal's payload is malformed")
		}
		r, err := protocols.ParseRequest(data)
		if err != nil {
			return nil, err
		}
		requests, payload = append(requests, r), payload[n:]
	}
	return requests, nil
}

// maxAuxiliary bounds what SmartBFT has signed along with a proposal: a list of nodes.
const maxAuxiliary = 256

// SignProposal is for SmartBFT. The message is the proposal's digest, then its extra data.
func (e *engine) SignProposal(p types.Proposal, auxiliary []byte) *types.Signature {
	digest := e.chain.proposals.open(p).digest()
	message := slices.Concat(digest[:], auxiliary)
	signature := e.Key.Sign(identity.PurposeCommit, e.Committee.ID(), message)
	return &types.Signature{ID: idOf(e.self), Value: signature[:], Msg: message}
}

// VerifyConsenterSig is for SmartBFT.
func (e *engine) VerifyConsenterSig(s types.Signature, p types.Proposal) ([]byte, error) {
	return verifyCommit(e.Committee, s, e.chain.proposals.open(p).digest())
}

func verifyCommit(committee *identity.Committee, signature types.Signature, proposal protocols.Digest) (auxiliary []byte, err error) {
	auxiliary, matches := bytes.CutPrefix(signature.Msg, proposal[:])
	if !matches || len(auxiliary) > maxAuxiliary {
		return nil, errors.New("the signature is for another proposal")
	}
	return auxiliary, verifySignature(committee, identity.PurposeCommit, signature, signature.Msg)
}

func verifySignature(committee *identity.Committee, purpose identity.Purpose, signature types.Signature, message []byte) error {
	m, isMember := memberOf(committee, signature.ID)
	if !isMember || len(signature.Value) != identity.SignatureSize ||
		!committee.Key(m).Verify(purpose, committee.ID(), message, identity.Signature(signature.Value)) {
		return errors.New("the signature is wrong")
	}
	return nil
}

// AuxiliaryData is for SmartBFT.
func (*engine) AuxiliaryData(message []byte) []byte {
	return message[min(len(message), protocols.DigestSize):]
}

// Sign is for SmartBFT, which uses it in view changes.
func (e *engine) Sign(message []byte) []byte {
	digest := sha256.Sum256(message)
	signature := e.Key.Sign(identity.PurposeView, e.Committee.ID(), digest[:])
	return signature[:]
}

// VerifySignature is for SmartBFT.
func (e *engine) VerifySignature(s types.Signature) error { return verifyReport(e.Committee, s) }

func verifyReport(committee *identity.Committee, s types.Signature) error {
	digest := sha256.Sum256(s.Msg)
	return verifySignature(committee, identity.PurposeView, s, digest[:])
}
