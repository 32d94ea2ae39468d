package receipt

import (
	"encoding/binary"
	"errors"
	"slices"
	"sort"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Part is a set or a ledger in an export. Only a ledger has a length.
type Part struct {
	protocols.Object
	Length uint64
}

const (
	partSize = protocols.ObjectKeySize + 8
	// maxParts is the most in one query.
	maxParts = 1024
	// maxTicket is above the size of a ticket with two progresses.
	maxTicket = 512 << 10
)

// ParseParts reads those of a query.
func ParseParts(data []byte) (parts []Part, _ error) {
	if len(data)%partSize != 0 || len(data) > maxParts*partSize {
		return nil, errors.New("the parts have a bad length")
	}
	for encoded := range slices.Chunk(data, partSize) {
		o, err := protocols.ParseObjectKey(string(encoded[:protocols.ObjectKeySize]))
		if c := ClaimOf(o, 1, protocols.RecordID{}); err != nil || c.check() != nil || c.Object() != o {
			return nil, errors.New("a part is malformed")
		}
		parts = append(parts, Part{o, binary.BigEndian.Uint64(encoded[protocols.ObjectKeySize:])})
	}
	return parts, nil
}

// A Plan says what an export holds: its sets as of a cut, and its ledgers up to their lengths.
type Plan struct {
	Cut   brb.Cut
	Parts []Part
	Whole bool
}

// Seal is the [protocols.Exchange] that has servers work out the tally of an export, and sign it. Each goes at its own
// pace, a step for each query.
type Seal struct {
	committee *identity.Committee
	plan      Plan
	sealers   []sealer
	// Need is how many must agree. It is f+1 at first.
	Need int
}

// A sealer is one server at work on a seal. It has a ticket until it has signed.
type sealer struct {
	ticket []byte
	last   string
	steps  int
	claim  Claim
	Signature
}

// NewSeal asks the servers that have given tickets. It puts the plan's parts in the order of the export.
func NewSeal(committee *identity.Committee, plan Plan, tickets map[identity.Member][]byte) *Seal {
	slices.SortFunc(plan.Parts, func(a, b Part) int { return strings.Compare(a.Key(), b.Key()) })
	s := &Seal{committee: committee, plan: plan, sealers: make([]sealer, committee.N()), Need: committee.OneCorrect()}
	for m, ticket := range tickets {
		s.sealers[m].ticket = ticket
	}
	return s
}

// Ask returns the query for a server's next step.
func (s *Seal) Ask(to identity.Member) []byte {
	sealer := s.sealers[to]
	if len(sealer.ticket) == 0 || len(sealer.ticket) > maxTicket {
		return nil
	}
	parts := s.plan.Parts
	parts = parts[sort.Search(len(parts), func(i int) bool { return parts[i].Key() > sealer.last }):]
	q := &pb.SealQuery{
		Ticket: sealer.ticket, Cut: s.plan.Cut.Progress().Proto(), Whole: s.plan.Whole, More: len(parts) > maxParts,
	}
	for _, p := range parts[:min(len(parts), maxParts)] {
		q.Parts = binary.BigEndian.AppendUint64(append(q.Parts, p.Key()...), p.Length)
	}
	return pb.Marshal(&pb.Query{Of: &pb.Query_Seal{Seal: q}})
}

// Hear takes a server's next ticket, or checks its signature.
func (s *Seal) Hear(from identity.Member, reply *pb.Reply) error {
	m := reply.GetSealing()
	sealer := &s.sealers[from]
	if len(m.GetTicket()) > 0 {
		sealer.ticket = m.GetTicket()
		sealer.last = string(m.GetLast())
		sealer.steps++
		return nil
	}
	claim := Claim{Kind: KindSeal, Count: m.GetCount(), Whole: s.plan.Whole}
	copy(claim.Hash[:], m.GetHash())
	signature, err := signatureIn(s.committee, from, claim, m.GetStatement(), true)
	if err == nil {
		sealer.ticket = nil
		sealer.claim = claim
		sealer.Signature = signature
	}
	return err
}

// Progress grows as long as servers take steps, but no liar can make it grow for ever.
func (s *Seal) Progress() (sum int) {
	steps := make([]int, len(s.sealers))
	for m, sealer := range s.sealers {
		steps[m] = sealer.steps
	}
	slices.Sort(steps)
	for _, count := range steps {
		sum += min(count, steps[len(steps)-s.committee.OneCorrect()]+1)
	}
	return sum
}

// agreed returns the claim that most have signed.
func (s *Seal) agreed() (claim Claim, signatures []Signature) {
	byClaim := map[Claim][]Signature{}
	for _, sealer := range s.sealers {
		if sealer.Time == 0 {
			continue
		}
		byClaim[sealer.claim] = append(byClaim[sealer.claim], sealer.Signature)
		if len(byClaim[sealer.claim]) > len(signatures) {
			claim = sealer.claim
			signatures = byClaim[claim]
		}
	}
	return claim, signatures
}

// Done reports whether enough servers have signed the same tally.
func (s *Seal) Done() bool {
	_, signatures := s.agreed()
	return len(signatures) >= s.Need
}

// Receipt returns the seal, once the exchange has been done.
func (s *Seal) Receipt() *Receipt {
	claim, signatures := s.agreed()
	return Assemble(s.committee, claim, signatures)
}
