package sim

import (
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A swindler is a client that has the liars' keys. It adds their signatures to whatever it can get from the other
// servers, and all of that which passes for evidence must be true.
type swindler struct {
	client
	said  map[receipt.Claim]map[identity.Member]receipt.Signature
	marks []*heldMark
	// seals counts those that it has got from correct servers.
	seals int
}

// A heldMark is a server's answer to a mark, which a swindler may use at any later time.
type heldMark struct {
	from   *server
	ticket []byte
	floor  brb.Cut
}

func (c *cluster) swindler() *swindler {
	return &swindler{client: c.user(), said: map[receipt.Claim]map[identity.Member]receipt.Signature{}}
}

func signatureOf(s *server, m *pb.Statement) receipt.Signature {
	authors, _ := protocols.SplitHashes[identity.PublicKey](m.GetAuthors(), receipt.MaxAuthors)
	return receipt.Signature{
		Server: s.key.Public(), Time: protocols.Time(m.GetTime()), Authors: authors, Signature: m.GetSignature(),
	}
}

// lies returns each liar's signature on a claim.
func (w *swindler) lies(c receipt.Claim, t protocols.Time, authors ...identity.PublicKey) (all []receipt.Signature) {
	for _, s := range w.servers {
		if s.liar != nil {
			all = append(all, signatureOf(s, c.State(s.key, w.committee.ID(), t, authors...)))
		}
	}
	return all
}

func (w *swindler) present(claim receipt.Claim, signatures []receipt.Signature, e export) {
	if len(signatures) == 0 || signatures[0].Time != 0 && len(signatures) <= w.committee.F() {
		return // No time follows from so few.
	}
	if r := receipt.Assemble(w.committee, claim, signatures); r.Verify(w.committee) == nil {
		w.checkEvidence(r, e)
	}
}

// use puts a correct server's statement together with the liars', and with some that it has had from others.
func (w *swindler) use(from *server, claim receipt.Claim, m *pb.Statement, e export) {
	if m.GetTime() == 0 {
		return
	}
	var signatures []receipt.Signature
	if claim.Kind == receipt.KindAbsent || claim.Kind == receipt.KindSeal {
		signatures = w.lies(claim, protocols.MaxTime)
	} else {
		signatures = w.lies(claim, 1, w.key.Public())
	}
	if w.said[claim] == nil {
		w.said[claim] = map[identity.Member]receipt.Signature{}
	}
	said := w.said[claim]
	said[from.id] = signatureOf(from, m)
	signatures = append(signatures, said[from.id])
	for _, other := range slices.Sorted(maps.Keys(said)) {
		if other != from.id && (len(signatures) <= w.committee.F() || w.chance(0.2)) {
			signatures = append(signatures, said[other])
		}
	}
	w.present(claim, signatures, e)
}

// askEach asks each correct server once. Only the question crosses the network.
func (w *swindler) askEach(frame []byte, hear func(*server, *pb.Reply)) {
	for _, s := range w.correct() {
		w.carry(func() { w.ask(s, frame, func(reply *pb.Reply) { hear(s, reply) }) })
	}
}

func (w *swindler) seekStatements(claim receipt.Claim, frame []byte) {
	w.askEach(frame, func(s *server, reply *pb.Reply) {
		for _, m := range reply.GetStatements().GetStatements() {
			w.use(s, claim, m, nil)
		}
	})
}

// seekDetails also tries for a record that nobody has added.
func (w *swindler) seekDetails(claim receipt.Claim) {
	invented := claim
	invented.Record[0] ^= 1
	w.present(invented, w.lies(invented, 0), nil)
	for _, c := range []receipt.Claim{claim, invented} {
		w.seekStatements(c, receipt.NewDetails(w.committee, []receipt.Claim{c}, true).Ask(0))
	}
}

func (w *swindler) seekAbsence(set protocols.Name, id protocols.RecordID) {
	claim := receipt.Claim{Kind: receipt.KindAbsent, Name: set, Record: id}
	w.seekStatements(claim, receipt.NewAbsence(w.committee, set, []protocols.RecordID{id}).Ask(0))
	// The store of the ordered ledgers has no sets.
	query := &pb.Query{Ordered: true, Of: &pb.Query_Absence{Absence: &pb.FetchQuery{Set: string(set), Ids: id[:]}}}
	w.seekStatements(claim, pb.Marshal(query))
}

// seekSeals tries short plans with a new ticket of each server's, with an old one, and with one of its own making.
func (w *swindler) seekSeals(objects []protocols.Object) {
	query := &pb.Query{Of: &pb.Query_Mark{Mark: &pb.Empty{}}}
	w.askEach(pb.Marshal(query), func(s *server, reply *pb.Reply) {
		progress, _ := brb.ParseProgress(w.committee, reply.GetStatus().GetProgress())
		m := &heldMark{s, reply.GetStatus().GetTicket(), progress.Cut()}
		if m.ticket == nil {
			return
		}
		w.marks = append(w.marks, m)
		forged := pb.Marshal(&pb.Ticket{Time: int64(protocols.MaxTime)})
		forged = slices.Concat(m.ticket[:identity.SignatureSize], forged)
		for _, m := range []*heldMark{m, m, pick(w.world, w.marks...), {s, forged, nil}} {
			w.seekSeal(m, objects)
		}
	})
}

// shortPlan returns a plan that often leaves something out.
func (w *swindler) shortPlan(m *heldMark, objects []protocols.Object) receipt.Plan {
	plan := receipt.Plan{Cut: m.floor, Whole: w.chance(0.5)}
	if w.chance(0.3) {
		plan.Cut = pick(w.world, nil, pick(w.world, w.marks...).floor, m.from.point().Cut)
	}
	for _, o := range objects {
		length := m.from.viewOf(o).Head(o).Length
		if w.chance(0.3) {
			length = w.rng.Uint64N(length + 2)
		}
		if w.chance(0.8) {
			plan.Parts = append(plan.Parts, receipt.Part{Object: o, Length: length})
		}
	}
	return plan
}

// seekSeal takes a server through all the steps of a seal, and now and then changes the plan between two.
func (w *swindler) seekSeal(m *heldMark, objects []protocols.Object) {
	plan := w.shortPlan(m, objects)
	taken := receipt.Plan{Cut: plan.Cut, Whole: plan.Whole}
	for ticket := m.ticket; ticket != nil; {
		var step *pb.Sealing
		frame := receipt.NewSeal(w.committee, plan, map[identity.Member][]byte{m.from.id: ticket}).Ask(m.from.id)
		w.ask(m.from, frame, func(reply *pb.Reply) { step = reply.GetSealing() })
		ticket = step.GetTicket()
		if step.GetStatement() != nil {
			w.seals++
			claim := receipt.Claim{
				Kind: receipt.KindSeal, Count: step.GetCount(), Hash: receipt.Hash(step.GetHash()), Whole: taken.Whole,
			}
			e, _ := m.from.export(taken)
			if plan.Whole != taken.Whole { // The server may have gone by the later plan.
				later := claim
				later.Whole = plan.Whole
				w.present(later, append(w.lies(later, protocols.MaxTime), signatureOf(m.from, step.GetStatement())), e)
			}
			w.use(m.from, claim, step.GetStatement(), e)
		}
		if o, err := protocols.ParseObjectKey(string(step.GetLast())); err == nil { // Here a step has only one part.
			taken.Parts = withPart(taken.Parts, o, plan)
		}
		if w.chance(0.2) {
			plan = w.shortPlan(m, objects)
		}
	}
}

// withPart adds a part as a plan has it, unless it is there already.
func withPart(parts []receipt.Part, o protocols.Object, plan receipt.Plan) []receipt.Part {
	isIt := func(p receipt.Part) bool { return p.Object == o }
	if slices.ContainsFunc(parts, isIt) {
		return parts
	}
	if i := slices.IndexFunc(plan.Parts, isIt); i >= 0 {
		return append(parts, plan.Parts[i])
	}
	return append(parts, receipt.Part{Object: o})
}
