package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

// maxAccused is as many proofs as fit in a reply, and more than f can be.
const maxAccused = 24

// keepProof keeps one equivocation of each member: that of its latest incarnation, which it is last to be excused for.
func (r *Replica) keepProof(e brb.Equivocation) {
	slot := e.Slot()
	p := &r.peers[slot.Member]
	if slot.Member == r.self || slot.Incarnation < p.unproven {
		return
	}
	p.unproven = slot.Incarnation + 1
	if kept, found := r.state.Proof(r.committee, slot.Member); !found || kept.Slot().Incarnation < slot.Incarnation {
		r.state.SaveProof(e)
	}
}

// accusations needs no access: batches hold only digests.
func (r Reader) accusations(view *state.View) *pb.Reply {
	m := &pb.Accusations{Lives: recovery.SavedLives(view)}
	for member := range r.Committee.All().Members() {
		if e, found := view.Proof(r.Committee, member); found && len(m.Equivocations) < maxAccused {
			m.Equivocations = append(m.Equivocations, &pb.Equivocation{First: e[0].Bytes, Second: e[1].Bytes})
		}
	}
	return &pb.Reply{Of: &pb.Reply_Accusations{Accusations: m}}
}

// IsCaught reports whether a storage has proof against a member that has given no excuse.
func IsCaught(storage protocols.Reader, committee *identity.Committee, m identity.Member) bool {
	view := state.NewView(storage)
	e, found := view.Proof(committee, m)
	if !found {
		return false
	}
	d := NewDossier(committee)
	d.slots[m] = e.Slot()
	_ = d.Add(&pb.Accusations{Lives: recovery.SavedLives(view)})
	charge, _ := d.Against(m)
	return !charge.Excused
}

// A Dossier weighs what servers hold against each other. It takes only what the accused has signed, so nobody can be
// framed.
type Dossier struct {
	committee *identity.Committee
	slots     map[identity.Member]brb.Slot
	lives     map[identity.Member]brb.Incarnation
}

// NewDossier returns an empty one.
func NewDossier(committee *identity.Committee) *Dossier {
	return &Dossier{committee, map[identity.Member]brb.Slot{}, map[identity.Member]brb.Incarnation{}}
}

// Add checks a server's accusations.
func (d *Dossier) Add(m *pb.Accusations) error {
	const errFalse protocols.CorruptError = "it has made an accusation that its proof does not bear out"
	lives, err := recovery.ParseLives(d.committee, m.GetLives())
	if err != nil || len(m.GetEquivocations()) > maxAccused {
		return errFalse
	}
	for _, life := range lives {
		if life.Incarnation > d.lives[life.Member] && life.IsSigned(d.committee) {
			d.lives[life.Member] = life.Incarnation
		}
	}
	for _, encoded := range m.GetEquivocations() {
		e, err := brb.VerifyEquivocation(d.committee, encoded.GetFirst(), encoded.GetSecond())
		if err != nil {
			return errFalse
		}
		slot := e.Slot()
		if known, found := d.slots[slot.Member]; !found || known.Incarnation < slot.Incarnation {
			d.slots[slot.Member] = slot
		}
	}
	return nil
}

// A Charge is a slot for which a member has signed two batches.
type Charge struct {
	brb.Slot
	// Excused says that it has signed since that it had lost its disk. Nobody can tell whether that is so.
	Excused bool
}

// Against returns what is proven of a member, if anything is.
func (d *Dossier) Against(m identity.Member) (_ Charge, found bool) {
	slot, found := d.slots[m]
	return Charge{slot, d.lives[m] > slot.Incarnation}, found
}
