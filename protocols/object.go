package protocols

import (
	"errors"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// ObjectKeySize is the width of a key in the catalogue of names: the name
// padded with zeros, the kind, and the owner.
const ObjectKeySize = MaxNameLength + 1 + len(identity.PublicKey{})

// An Object is something that requests write to.
type Object struct {
	// Kind is the kind of request that writes to it.
	Kind Kind
	Name Name
	// Owner is zero unless the object has one writer.
	Owner identity.PublicKey
}

// Key returns the object's key in the catalogue, which sorts by name.
func (o Object) Key() string {
	var key [ObjectKeySize]byte
	copy(key[:], o.Name)
	key[MaxNameLength] = byte(o.Kind)
	copy(key[MaxNameLength+1:], o.Owner[:])
	return string(key[:])
}

// ParseObjectKey undoes [Object.Key].
func ParseObjectKey(key string) (Object, error) {
	if len(key) != ObjectKeySize {
		return Object{}, errors.New("not a catalogue key")
	}
	name, err := ParseName(strings.TrimRight(key[:MaxNameLength], "\x00"))
	return Object{
		Kind: Kind(key[MaxNameLength]), Name: name, Owner: identity.PublicKey([]byte(key[MaxNameLength+1:])),
	}, err
}

// Proto returns a ledger as it travels.
func (o Object) Proto() *pb.Ledger {
	if o.Kind == KindOrder {
		return &pb.Ledger{Name: string(o.Name)}
	}
	return &pb.Ledger{Name: string(o.Name), Owner: o.Owner[:]}
}

// ParseLedger undoes [Object.Proto].
func ParseLedger(m *pb.Ledger) (o Object, err error) {
	switch len(m.GetOwner()) {
	case 0:
		o.Kind = KindOrder
	case len(o.Owner):
		o.Kind = KindAppend
		o.Owner = identity.PublicKey(m.GetOwner())
	}
	if o.Kind != KindOrder && o.Owner == (identity.PublicKey{}) { // In storage, the zero owner marks an ordered ledger.
		return o, errors.New("the ledger's owner is not a key")
	}
	o.Name, err = ParseName(m.GetName())
	return o, err
}
