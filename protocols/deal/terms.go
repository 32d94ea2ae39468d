// Package deal holds the rules of deals, in which several parties' records land in their
// targets all or none, as pure state machines.
//
// Each party signs an [Acceptance] of the whole [Terms], once every target has promised to
// take its legs. A carrier (a server of the coordinator, or a helper) that holds all the
// acceptances votes for the deal, and brings each leg to its target as a [Parcel]. A target
// takes a leg once its [Gate] has counted enough votes to include a correct carrier's.
package deal

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxLegs is the most legs of one deal: a [Legs] is one machine word.
	MaxLegs = 64

	termsVersion = 1
	maxFields    = 8*MaxLegs + 16
)

// A Leg is one party's record, and where it goes.
type Leg struct {
	Party identity.PublicKey
	// Target is a cluster's ID, or that of a target of the user's own.
	Target identity.ClusterID
	// Into is a set or an ordered ledger of the target.
	Into   protocols.Object
	Record protocols.RecordID
	Size   uint32
}

// Helpers are processes that carry a deal's legs in place of the coordinator's servers. Of
// 2t+1, up to t may lie.
type Helpers struct {
	// Set is the coordinator's plain set that holds the acceptances.
	Set  protocols.Name
	Keys []identity.PublicKey
}

// Terms are all that a party agrees to: unlike in the paper, every leg's target too, so that a
// cheat cannot have its record sent somewhere else. They must not be changed once sealed.
type Terms struct {
	// Label tells two like deals apart.
	Label       string
	Coordinator identity.ClusterID
	// Helpers is nil if the coordinator's servers carry the legs.
	Helpers *Helpers
	Legs    []Leg

	encoded []byte
	id      protocols.DealID
}

// Seal checks the terms, and fixes their ID.
func (t *Terms) Seal() error {
	if err := t.check(); err != nil {
		return err
	}
	m := &pb.Terms{Version: termsVersion, Label: t.Label, Coordinator: t.Coordinator[:]}
	if t.Helpers != nil {
		m.HelperSet = string(t.Helpers.Set)
		m.Helpers = protocols.JoinHashes(t.Helpers.Keys)
	}
	for _, l := range t.Legs {
		m.Legs = append(m.Legs, &pb.Leg{
			Party: l.Party[:], Target: l.Target[:], Kind: l.Into.Kind, Name: string(l.Into.Name), Record: l.Record[:],
			Size: l.Size,
		})
	}
	t.encoded = pb.Marshal(m)
	t.id = sha256.Sum256(append([]byte("bdso/1/deal\x00"), t.encoded...))
	return nil
}

func (t *Terms) check() error {
	if len(t.Legs) < 2 || len(t.Legs) > MaxLegs {
		return fmt.Errorf("a deal has 2 to %d legs, not %d", MaxLegs, len(t.Legs))
	}
	if err := checkLabel(t.Label); err != nil {
		return err
	}
	for i, l := range t.Legs {
		_, err := protocols.ParseName(string(l.Into.Name))
		if l.Into.Kind != protocols.KindAdd && l.Into.Kind != protocols.KindOrder {
			err = errors.New("its target must be a set or an ordered ledger")
		}
		if err := cmp.Or(err, protocols.CheckRecordSize(int(l.Size))); err != nil {
			return fmt.Errorf("leg %d: %w", i+1, err)
		}
	}
	if t.Helpers == nil {
		return nil
	}
	keys := slices.SortedFunc(slices.Values(t.Helpers.Keys), func(a, b identity.PublicKey) int {
		return bytes.Compare(a[:], b[:])
	})
	if len(keys) == 0 || len(keys) > identity.MaxMembers || len(slices.Compact(slices.Clone(keys))) != len(keys) {
		return fmt.Errorf("a deal has 1 to %d helpers, each named once", identity.MaxMembers)
	}
	t.Helpers = &Helpers{t.Helpers.Set, keys}
	_, err := protocols.ParseName(string(t.Helpers.Set))
	return err
}

// ParseTerms undoes [Terms.Encode], and accepts no other encoding.
func ParseTerms(data []byte) (*Terms, error) {
	var m pb.Terms
	if err := pb.Unmarshal(data, &m, maxFields); err != nil {
		return nil, err
	}
	t := &Terms{Label: m.GetLabel()}
	copy(t.Coordinator[:], m.GetCoordinator())
	if m.GetHelperSet() != "" {
		keys, _ := protocols.SplitHashes[identity.PublicKey](m.GetHelpers(), identity.MaxMembers)
		t.Helpers = &Helpers{protocols.Name(m.GetHelperSet()), keys}
	}
	for _, leg := range m.GetLegs() {
		l := Leg{Into: protocols.Object{Kind: leg.GetKind(), Name: protocols.Name(leg.GetName())}, Size: leg.GetSize()}
		copy(l.Party[:], leg.GetParty())
		copy(l.Target[:], leg.GetTarget())
		copy(l.Record[:], leg.GetRecord())
		t.Legs = append(t.Legs, l)
	}
	if err := t.Seal(); err != nil {
		return nil, err
	}
	if !bytes.Equal(t.encoded, data) {
		return nil, errors.New("the terms are malformed, or of a version that this program does not know")
	}
	return t, nil
}

// Encode returns the sealed terms as they travel. The caller must not change them.
func (t *Terms) Encode() []byte { return t.encoded }

// ID returns the hash of the sealed terms.
func (t *Terms) ID() protocols.DealID { return t.id }

// Targets returns each target once, in the order of the legs.
func (t *Terms) Targets() (targets []identity.ClusterID) {
	for _, l := range t.Legs {
		if !slices.Contains(targets, l.Target) {
			targets = append(targets, l.Target)
		}
	}
	return targets
}

// Carriers returns the ID that a target must trust: the coordinator's, or the helpers'.
func (t *Terms) Carriers() identity.ClusterID {
	if t.Helpers == nil {
		return t.Coordinator
	}
	return sha256.Sum256(slices.Concat([]byte("bdso/1/helpers\x00"), t.Coordinator[:], []byte(t.Helpers.Set), []byte{0},
		protocols.JoinHashes(t.Helpers.Keys)))
}

// Legs is a set of a deal's legs.
type Legs uint64

// Has reports whether leg i is in the set.
func (s Legs) Has(i int) bool { return s&(1<<i) != 0 }

// With returns the set with leg i in it.
func (s Legs) With(i int) Legs { return s | 1<<i }

// All returns the set of all the deal's legs.
func (t *Terms) All() Legs { return Legs(1)<<len(t.Legs) - 1 }

// LegsOf returns a party's legs.
func (t *Terms) LegsOf(party identity.PublicKey) (legs Legs) {
	for i, l := range t.Legs {
		if l.Party == party {
			legs = legs.With(i)
		}
	}
	return legs
}

// checkRecord checks that a record is the one that a leg names.
func (t *Terms) checkRecord(leg uint32, id protocols.RecordID, size int) error {
	if int64(leg) >= int64(len(t.Legs)) || t.Legs[leg].Record != id || int(t.Legs[leg].Size) != size {
		return errors.New("the record is not that of the leg")
	}
	return nil
}
