package receipt

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// MaxAuthors is how many authors of one record a server names: the first that it has stored.
const MaxAuthors = 16

// isDated reports whether a claim of this kind is true only as of a time.
func (k Kind) isDated() bool { return k == KindAbsent || k == KindSeal }

// signed returns what a server signs: the claim, and then any time and authors.
func (s Signature) signed(c Claim) (identity.Purpose, []byte) {
	if s.Time == 0 {
		return identity.PurposeReceipt, []byte(c.String())
	}
	text := c.String() + " " + s.Time.String()
	for _, author := range s.Authors {
		text += " " + author.String()
	}
	return identity.PurposeEvidence, []byte(text)
}

// State returns a server's signed word on a claim, as it travels.
func (c Claim) State(
	key *identity.Key, cluster identity.ClusterID, time protocols.Time, authors ...identity.PublicKey,
) *pb.Statement {
	purpose, message := Signature{Time: time, Authors: authors}.signed(c)
	signature := key.Sign(purpose, cluster, message)
	return &pb.Statement{Time: int64(time), Authors: protocols.JoinHashes(authors), Signature: signature[:]}
}

// signatureIn checks a member's statement, and its signature if it is to have one.
func signatureIn(
	committee *identity.Committee, from identity.Member, c Claim, m *pb.Statement, isSigned bool,
) (Signature, error) {
	s := Signature{Server: committee.Key(from), Time: protocols.Time(m.GetTime()), Signature: m.GetSignature()}
	var err error
	s.Authors, err = protocols.SplitHashes[identity.PublicKey](m.GetAuthors(), MaxAuthors)
	switch {
	case err != nil || !s.Time.IsValid() || c.Kind.isDated() && len(s.Authors) > 0:
		return s, protocols.ErrWrongReply
	case isSigned && !s.valid(committee.Domain(), c):
		return s, errSignature
	}
	return s, nil
}

func newReceipt(committee *identity.Committee, c Claim) *Receipt {
	r := &Receipt{Version: firstVersion, Cluster: committee.ID(), Epoch: committee.Epoch(), Claim: c}
	if r.Epoch > 0 {
		r.Version = Version
	}
	return r
}

// Assemble returns the receipt that f+1 or more members' signatures make. It does not check them.
//
// At most f lie. So the (f+1)th earliest time is no earlier than a correct server's, and the (f+1)th latest no later.
func Assemble(committee *identity.Committee, c Claim, signatures []Signature) *Receipt {
	r := newReceipt(committee, c)
	r.Signatures = signatures
	if signatures[0].Time == 0 {
		return r
	}
	r.Version = Version
	times := make([]protocols.Time, len(signatures))
	for i, s := range signatures {
		times[i] = s.Time
	}
	slices.Sort(times)
	if c.Kind.isDated() {
		r.AsOf = times[len(times)-committee.OneCorrect()]
		return r
	}
	r.StoredBy = times[committee.F()]
	r.Authors = vouchedAuthors(committee, signatures)
	return r
}

// vouchedAuthors returns those that f+1 signers name, in the order in which they are first named.
func vouchedAuthors(committee *identity.Committee, signatures []Signature) (vouched []identity.PublicKey) {
	for _, s := range signatures {
		for _, author := range s.Authors {
			if !slices.Contains(vouched, author) && namers(signatures, author) >= committee.OneCorrect() {
				vouched = append(vouched, author)
			}
		}
	}
	return vouched
}

func namers(signatures []Signature, author identity.PublicKey) (count int) {
	for _, s := range signatures {
		if slices.Contains(s.Authors, author) {
			count++
		}
	}
	return count
}

// statements holds each member's latest word on some claims.
type statements struct {
	committee *identity.Committee
	claims    []Claim
	query     []byte
	heard     identity.MemberSet
	// said is indexed by member, and then by claim. The zero signature is no word.
	said [][]Signature
}

func newStatements(committee *identity.Committee, claims []Claim, query *pb.Query) statements {
	said := make([][]Signature, committee.N())
	return statements{committee: committee, claims: claims, query: pb.Marshal(query), said: said}
}

// take keeps all of a reply, or none.
func (s *statements) take(from identity.Member, reply *pb.Reply, isSigned bool) error {
	all := reply.GetStatements().GetStatements()
	if len(all) != len(s.claims) {
		return protocols.ErrWrongReply
	}
	said := make([]Signature, len(all))
	for i, m := range all {
		if s.claims[i].Kind == KindAbsent && m.GetTime() == 0 {
			continue
		}
		var err error
		said[i], err = signatureIn(s.committee, from, s.claims[i], m, isSigned)
		if err != nil {
			return err
		}
	}
	s.said[from] = said
	s.heard = s.heard.With(from)
	return nil
}

// hasEnough waits for 2f+1 servers although f+1 prove a claim. The time then lies between two correct servers', so a
// liar cannot make it useless.
func (s *statements) hasEnough() bool { return s.heard.Len() >= s.committee.MostlyCorrect() }

// Receipts returns one for each claim, or nil for a claim that too few have signed.
func (s *statements) Receipts() []*Receipt {
	receipts := make([]*Receipt, len(s.claims))
	for i, c := range s.claims {
		var signatures []Signature
		for m := range s.heard.Members() {
			if s.said[m][i].Time != 0 {
				signatures = append(signatures, s.said[m][i])
			}
		}
		if len(signatures) >= s.committee.OneCorrect() {
			receipts[i] = Assemble(s.committee, c, signatures)
		}
	}
	return receipts
}
