package configs

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

type accessFile struct {
	Version int         `toml:"version"`
	Grants  []grantFile `toml:"grant,omitempty"`
	Trusts  []trustFile `toml:"trust,omitempty"`
}

type trustFile struct {
	Coordinator string   `toml:"coordinator"`
	Names       []string `toml:"names"`
}

type grantFile struct {
	Key    string   `toml:"key"`
	Rights []string `toml:"rights"`
	Names  []string `toml:"names"`
}

// parseAccess reads the text of access rules.
func parseAccess(text []byte) (*Access, error) {
	file, err := decodeTOML[accessFile](text, maxItems+len(text)/shortestItem)
	if err != nil {
		return nil, err
	}
	a := new(Access)
	for i, g := range file.Grants {
		grants, err := ParseGrants(g.Key, g.Rights, g.Names)
		if err != nil {
			return nil, fmt.Errorf("grant %d: %w", i+1, err)
		}
		a.Grant(grants...)
	}
	for i, t := range file.Trusts {
		trusts, err := ParseTrusts(t.Coordinator, t.Names)
		if err != nil {
			return nil, fmt.Errorf("trust %d: %w", i+1, err)
		}
		a.Trust(trusts...)
	}
	return a, nil
}

// ParseGrants reads a grantee, rights and patterns, and returns their [Grants].
func ParseGrants(grantee string, rights, patterns []string) ([]Grant, error) {
	to, err := parseGrantee(grantee)
	if err != nil {
		return nil, err
	}
	if len(rights) == 0 || len(patterns) == 0 {
		return nil, errors.New(`it needs both rights and names (["*"] is all names)`)
	}
	parsedRights, err := parseAll(rights, parseRight)
	if err != nil {
		return nil, err
	}
	parsedPatterns, err := parseAll(patterns, parsePattern)
	return Grants(to, distinct(parsedRights), parsedPatterns...), err
}

// distinct drops repeated rights, each of which would make a grant for every pattern again.
func distinct(rights []protocols.Right) (once []protocols.Right) {
	for _, right := range rights {
		if !slices.Contains(once, right) {
			once = append(once, right)
		}
	}
	return once
}

func parseAll[T protocols.Right | Pattern | identity.PublicKey | Server](
	texts []string, parse func(string) (T, error),
) ([]T, error) {
	values := make([]T, len(texts))
	for i, text := range texts {
		var err error
		values[i], err = parse(text)
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

// Encode returns the text of the rules.
func (a *Access) Encode() []byte {
	type group struct {
		to    Grantee
		names Pattern
	}
	file := accessFile{Version: formatVersion}
	index := map[group]int{}
	for _, g := range a.grants {
		i, seen := index[group{g.To, g.Names}]
		if !seen {
			i = len(file.Grants)
			index[group{g.To, g.Names}] = i
			file.Grants = append(file.Grants, grantFile{Key: g.To.String(), Names: []string{string(g.Names)}})
		}
		file.Grants[i].Rights = append(file.Grants[i].Rights, string(g.Right))
	}
	for _, t := range a.trusts {
		file.Trusts = append(file.Trusts, trustFile{t.Coordinator.String(), []string{string(t.Names)}})
	}
	return encodeTOML("# Who may do what on this server. `bdso-peer access` rewrites this file, "+
		"and a\n# running server follows it.", file)
}
