package state

import (
	"cmp"
	"fmt"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A View reads a server's state. Like a [protocols.Reader], it keeps its first
// failure for Err.
type View struct {
	// kv is the storage as the view's epoch sees it.
	kv, storage protocols.Reader
	epoch       identity.Epoch
	// starts has where each epoch after the first begins in the log.
	starts []Place
	damage *error
	// key is room for the key of one call to the storage.
	key []byte
}

// NewView returns a view of what the reader holds.
func NewView(kv protocols.Reader) *View { return new(viewOf(kv)) }

// Err returns the first failure to read, or the first sign of damage.
func (v *View) Err() error { return cmp.Or(v.kv.Err(), *v.damage) }

func (v *View) damaged(key []byte) {
	if *v.damage == nil {
		*v.damage = fmt.Errorf("the store is damaged at key %x", key)
	}
}

func (v *View) damagedLog(place Place) {
	if *v.damage == nil {
		*v.damage = fmt.Errorf("the store is damaged in the request at byte %d of its log", place)
	}
}

// Missing marks the store as damaged, for lack of a request that it must have.
func (v *View) Missing(request protocols.Digest) { v.damaged(v.settledKey(request)) }

func (v *View) scanPrefix(prefix []byte, visit func(key, value []byte) bool) {
	v.kv.Scan(prefix, after(prefix), visit)
}

// A State reads and changes a server's state.
type State struct {
	View
	kv protocols.Writer
	// lastNamed is known to be in the catalogue.
	lastNamed protocols.Object
	// value is room for the value of one write.
	value []byte
	// clock is nil unless times are kept.
	clock func() time.Time
	// deliveries is as [View.Deliveries] returns it.
	deliveries uint64
}

// New returns the state that the writer holds.
func New(kv protocols.Writer) *State {
	s := &State{View: viewOf(kv), kv: kv}
	if s.epoch > 0 {
		s.kv = writableScope{scope{kv, s.epoch}, kv}
	}
	return s
}
