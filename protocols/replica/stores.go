package replica

import (
	"cmp"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// stores is a server's two storages as one. Ordered is nil if there are no ordered ledgers.
type stores struct{ main, ordered *state.View }

func newStores(main *state.View, ordered protocols.Reader) stores {
	if ordered == nil {
		return stores{main: main}
	}
	return stores{main, state.NewView(ordered)}
}

func (s stores) err() error {
	if s.ordered == nil {
		return s.main.Err()
	}
	return cmp.Or(s.main.Err(), s.ordered.Err())
}

// of returns the view that has an object. It may be nil.
func (s stores) of(o protocols.Object) *state.View {
	if o.Kind == protocols.KindOrder {
		return s.ordered
	}
	return s.main
}

// nextName returns the catalogue key that follows one in either storage, or "" at the end.
func (s stores) nextName(above string) (next string) {
	for _, view := range []*state.View{s.main, s.ordered} {
		if view == nil {
			continue
		}
		view.ScanNames([]byte(above), func(key []byte) bool {
			if next == "" || string(key) < next {
				next = string(key)
			}
			return false
		})
	}
	return next
}
