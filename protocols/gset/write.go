package gset

import (
	"bytes"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Wait says what a write waits for.
type Wait uint8

const (
	// WaitVisible waits until Q servers have stored the write, or all have accepted it firmly, so that every later
	// default read shows it.
	WaitVisible Wait = iota
	// WaitStored waits until f+1 servers have stored the write, as in the paper.
	// Reads show it eventually.
	WaitStored
	// WaitAccepted waits until 2f+1 servers have saved their endorsement. The f+1
	// correct ones among them are certain to get it stored.
	WaitAccepted
)

// A Write is the [protocols.Exchange] that sends one request.
type Write struct {
	committee        *identity.Committee
	wait             Wait
	frame            []byte
	accepted, stored identity.MemberSet
	// firm is the servers whose firm acceptance says the same as the first.
	firm     identity.MemberSet
	firmness []byte
	// agreed is the largest group that has stored the request with one outcome. First and Partial
	// are that outcome's, and only an ordered ledger gives any but 0.
	byOutcome []agreement
	agreed    identity.MemberSet
	First     uint64
	Partial   uint32
}

// An agreement is the servers that have given one outcome.
type agreement struct {
	first   uint64
	partial uint32
	servers identity.MemberSet
}

// NewWrite returns the write of an encoded request, or parcel, that no server has answered.
func NewWrite(committee *identity.Committee, wait Wait, frame []byte) *Write {
	return &Write{committee: committee, wait: wait, frame: frame}
}

// Fanout returns how many servers the request goes to at first.
func (w *Write) Fanout() int { return max(w.committee.MostlyCorrect(), w.committee.Quorum()) }

// Ask returns the request, unless the server has stored it.
func (w *Write) Ask(to identity.Member) []byte {
	if w.stored.Has(to) {
		return nil
	}
	return w.frame
}

// Hear counts an acknowledgement. "Stored" promises all that "accepted" does.
func (w *Write) Hear(from identity.Member, reply *pb.Reply) error {
	if reply.GetStored() != nil {
		w.noteStored(from, reply.GetStored().GetFirst(), reply.GetStored().GetPartial())
	} else if reply.GetAccepted() == nil {
		return protocols.ErrWrongReply
	}
	w.accepted = w.accepted.With(from)
	if firmness := reply.GetFirm(); len(firmness) > 0 && (w.firm == 0 || bytes.Equal(firmness, w.firmness)) {
		w.firm = w.firm.With(from)
		w.firmness = firmness
	}
	return nil
}

func (w *Write) noteStored(from identity.Member, first uint64, partial uint32) {
	w.stored = w.stored.With(from)
	i := slices.IndexFunc(w.byOutcome, func(a agreement) bool { return a.first == first && a.partial == partial })
	if i < 0 {
		i = len(w.byOutcome)
		w.byOutcome = append(w.byOutcome, agreement{first: first, partial: partial})
	}
	a := &w.byOutcome[i]
	a.servers = a.servers.With(from)
	if a.servers.Len() > w.agreed.Len() {
		w.agreed = a.servers
		w.First = first
		w.Partial = partial
	}
}

// IsFirm reports whether all servers have accepted the write firmly. "Stored" does not count for that: a server may
// hold the records through another request, and know nothing of this one.
func (w *Write) IsFirm() bool { return w.firm.Len() >= w.committee.N() }

// Done reports whether the write has what it waits for.
func (w *Write) Done() bool {
	switch w.wait {
	case WaitStored:
		return w.agreed.Len() >= w.committee.OneCorrect()
	case WaitAccepted:
		return w.accepted.Len() >= w.committee.MostlyCorrect() || w.agreed.Len() >= w.committee.OneCorrect()
	default:
		return w.agreed.Len() >= w.committee.Quorum() || w.IsFirm()
	}
}
