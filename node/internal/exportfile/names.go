package exportfile

import (
	"fmt"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Choice picks the sets and ledgers of an export. NAME picks all that have that name, and OWNER/NAME one
// single-writer ledger. With no names it picks everything.
type Choice struct {
	names   []string
	wanted  []protocols.Object
	matched []bool
}

// Choose checks the names.
func Choose(names []string) (*Choice, error) {
	c := &Choice{names: names, wanted: make([]protocols.Object, len(names)), matched: make([]bool, len(names))}
	for i, name := range names {
		var err error
		if owner, rest, hasOwner := strings.Cut(name, "/"); hasOwner {
			name = rest
			c.wanted[i].Owner, err = identity.ParsePublicKey(owner)
		}
		if err == nil {
			c.wanted[i].Name, err = protocols.ParseName(name)
		}
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Picks reports whether an object is chosen.
func (c *Choice) Picks(o protocols.Object) bool {
	isPicked := len(c.wanted) == 0
	for i, w := range c.wanted {
		if w.Name == o.Name && (w.Owner == o.Owner || w.Owner == identity.PublicKey{}) {
			c.matched[i] = true
			isPicked = true
		}
	}
	return isPicked
}

// Unmatched returns an error if some name has picked nothing, as it is most likely mistyped.
func (c *Choice) Unmatched() error {
	for i, isMatched := range c.matched {
		if !isMatched {
			return fmt.Errorf("there is no set or ledger %s", c.names[i])
		}
	}
	return nil
}
