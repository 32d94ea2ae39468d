package configs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Trust lets another cluster, or a group of helpers, bring the legs of deals to some names. A
// cluster always trusts itself.
type Trust struct {
	Coordinator identity.ClusterID
	Names       Pattern
}

// ParseTrusts reads a coordinator's ID and patterns, and returns a trust for each.
func ParseTrusts(coordinator string, patterns []string) ([]Trust, error) {
	var id identity.ClusterID
	if err := id.UnmarshalText([]byte(coordinator)); err != nil {
		return nil, err
	}
	if len(patterns) == 0 {
		return nil, errors.New(`it needs names (["*"] is all names)`)
	}
	names, err := parseAll(patterns, parsePattern)
	trusts := make([]Trust, len(names))
	for i, pattern := range names {
		trusts[i] = Trust{id, pattern}
	}
	return trusts, err
}

// Trusted returns the trusts in the order in which they were made.
func (a *Access) Trusted() []Trust { return slices.Clone(a.trusts) }

// Trust adds the trusts that are not there yet.
func (a *Access) Trust(trusts ...Trust) {
	for _, t := range trusts {
		if !slices.Contains(a.trusts, t) {
			a.trusts = append(a.trusts, t)
		}
	}
}

// Distrust removes every trust in t's coordinator that lies within t's names. If a wider one
// would remain, it changes nothing and says so.
func (a *Access) Distrust(t Trust) error {
	for _, held := range a.trusts {
		if held.Coordinator == t.Coordinator && held.Names != t.Names && held.Names.covers(t.Names) {
			return fmt.Errorf("nothing was changed: the trust for %q would still allow it. Remove that one, "+
				"then add what should remain", held.Names)
		}
	}
	a.trusts = slices.DeleteFunc(a.trusts, func(held Trust) bool {
		return held.Coordinator == t.Coordinator && t.Names.covers(held.Names)
	})
	return nil
}

// Trusts reports whether a coordinator may bring legs to a name.
func (a *Access) Trusts(coordinator identity.ClusterID, name protocols.Name) bool {
	return slices.ContainsFunc(a.trusts, func(t Trust) bool {
		return t.Coordinator == coordinator && t.Names.matches(name)
	})
}

// TargetPath returns where the home lists another cluster that it may deliver legs to.
func (h Home) TargetPath(id identity.ClusterID) string { return h.Path("targets", id.String()+".toml") }

// Target reads the file of a listed cluster. If it is not listed, the error wraps [fs.ErrNotExist].
func (h Home) Target(id identity.ClusterID) (*Cluster, error) {
	c, err := LoadCluster(h.TargetPath(id))
	if err == nil && c.ID() != id {
		return nil, fmt.Errorf("%s describes another cluster, %s", h.TargetPath(id), c.ID())
	}
	return c, err
}

// AddTarget lists a cluster, or updates its addresses.
func (h Home) AddTarget(c *Cluster) error {
	path := h.TargetPath(c.ID())
	if _, err := os.Stat(path); err != nil {
		return ReplaceFile(path, c.Encode(), 0o644)
	}
	return rewriteCluster(path, func() (*Cluster, error) {
		if listed, err := h.Target(c.ID()); err == nil { // An old file must not bring former members back.
			return c.Follow(listed.committee)
		}
		return c, nil
	})
}

// Targets returns the listed clusters. If a file cannot be read, it returns the others along with the error.
func (h Home) Targets() ([]*Cluster, error) {
	files, err := os.ReadDir(h.Path("targets"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var clusters []*Cluster
	for _, file := range files {
		var id identity.ClusterID
		if name, isTOML := strings.CutSuffix(file.Name(), ".toml"); isTOML && id.UnmarshalText([]byte(name)) == nil {
			c, fileErr := h.Target(id)
			if fileErr == nil {
				clusters = append(clusters, c)
			} else if err == nil {
				err = fileErr
			}
		}
	}
	return clusters, err
}
