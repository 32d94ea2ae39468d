package configs

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Grantee is one key, or anyone.
type Grantee struct {
	Key    identity.PublicKey
	Anyone bool
}

// parseGrantee reads a peer ID, or "*" or "anyone".
func parseGrantee(text string) (Grantee, error) {
	if text == "*" || text == "anyone" {
		return Grantee{Anyone: true}, nil
	}
	key, err := identity.ParsePublicKey(text)
	return Grantee{Key: key}, err
}

// String returns the peer ID, or "*".
func (g Grantee) String() string {
	if g.Anyone {
		return "*"
	}
	return g.Key.String()
}

// A Pattern is a name, or the start of names followed by "*".
type Pattern string

// AllNames is the pattern that matches every name.
const AllNames Pattern = "*"

// parsePattern checks that text is a pattern.
func parsePattern(text string) (Pattern, error) {
	if text == string(AllNames) {
		return AllNames, nil
	}
	_, err := protocols.ParseName(strings.TrimSuffix(text, "*"))
	return Pattern(text), err
}

// matches reports whether the pattern takes a name in.
func (p Pattern) matches(name protocols.Name) bool { return p.covers(Pattern(name)) }

func (p Pattern) covers(other Pattern) bool {
	if prefix, wild := strings.CutSuffix(string(p), "*"); wild {
		return strings.HasPrefix(string(other), prefix)
	}
	return p == other
}

// AllRights returns every right that can be granted.
func AllRights() []protocols.Right {
	return []protocols.Right{protocols.Read, protocols.Write, protocols.Deal}
}

// parseRight checks that text is a right.
func parseRight(text string) (protocols.Right, error) {
	if right := protocols.Right(text); slices.Contains(AllRights(), right) {
		return right, nil
	}
	return "", fmt.Errorf("unknown right %.40q: the rights are read, write and deal", text)
}

// A Grant gives one right over some names.
type Grant struct {
	To    Grantee
	Right protocols.Right
	Names Pattern
}

// Grants returns a grant for each right over each pattern.
func Grants(to Grantee, rights []protocols.Right, patterns ...Pattern) []Grant {
	var grants []Grant
	for _, right := range rights {
		for _, names := range patterns {
			grants = append(grants, Grant{to, right, names})
		}
	}
	return grants
}

// Access is one server's access rules. What no grant allows is forbidden, so the
// zero value forbids everything.
type Access struct {
	grants []Grant
	// byGrantee indexes grants, so that a check does not slow with their number.
	byGrantee map[Grantee][]Grant
	trusts    []Trust
}

// List returns the grants in the order in which they were made.
func (a *Access) List() []Grant { return slices.Clone(a.grants) }

// Grant adds the grants that are not there yet.
func (a *Access) Grant(grants ...Grant) {
	if a.byGrantee == nil {
		a.byGrantee = map[Grantee][]Grant{}
	}
	for _, g := range grants {
		if !slices.Contains(a.byGrantee[g.To], g) {
			a.grants = append(a.grants, g)
			a.byGrantee[g.To] = append(a.byGrantee[g.To], g)
		}
	}
}

// Revoke removes every grant of g's right to g's grantee that lies within g's
// names, and returns how many there were. See [Access.Overlapping] for those
// that are wider.
func (a *Access) Revoke(g Grant) int {
	before := a.grants
	*a = Access{trusts: a.trusts}
	for _, held := range before {
		if held.To != g.To || held.Right != g.Right || !g.Names.covers(held.Names) {
			a.Grant(held)
		}
	}
	return len(before) - len(a.grants)
}

// Overlapping returns the grants that give g's grantee some of what g would.
func (a *Access) Overlapping(g Grant) []Grant {
	return slices.DeleteFunc(a.List(), func(held Grant) bool {
		return held.To != g.To && !held.To.Anyone || held.Right != g.Right ||
			!held.Names.covers(g.Names) && !g.Names.covers(held.Names)
	})
}

// Allows reports whether a key has a right over a name.
func (a *Access) Allows(key identity.PublicKey, right protocols.Right, name protocols.Name) bool {
	return a.any(key, func(g Grant) bool { return g.Right == right && g.Names.matches(name) })
}

// AllowsSome reports whether a key has one of the rights over any name at all.
func (a *Access) AllowsSome(key identity.PublicKey, rights ...protocols.Right) bool {
	return a.any(key, func(g Grant) bool { return slices.Contains(rights, g.Right) })
}

func (a *Access) any(key identity.PublicKey, match func(Grant) bool) bool {
	return slices.ContainsFunc(a.byGrantee[Grantee{Key: key}], match) ||
		slices.ContainsFunc(a.byGrantee[Grantee{Anyone: true}], match)
}

// Access reads the home's access rules. With no file, everything is forbidden.
func (h Home) Access() (*Access, error) {
	a, err := loadFile(h.AccessPath(), parseAccess)
	if errors.Is(err, fs.ErrNotExist) {
		return new(Access), nil
	}
	return a, err
}

// EditAccess changes the home's access rules, unless edit fails. Edits made at
// the same time take turns.
func (h Home) EditAccess(edit func(*Access) error) error {
	lock := flock.New(h.Path(".access.lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	a, err := h.Access()
	if err != nil {
		return err
	}
	if err := edit(a); err != nil {
		return err
	}
	return ReplaceFile(h.AccessPath(), a.Encode(), 0o644)
}
