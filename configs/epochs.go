package configs

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// maxFormer is how many former members a cluster's file remembers by name.
	maxFormer = 256
	// maxKept is how many of a member's addresses are carried into the next epoch, besides those in the plan.
	maxKept = 16
)

// Epoch returns how many times the cluster's members have changed.
func (c *Cluster) Epoch() identity.Epoch { return c.committee.Epoch() }

// Find returns the member, or else the former member, that has a key.
func (c *Cluster) Find(key identity.PublicKey) (_ Server, found bool) {
	return findServer(slices.Concat(c.servers, c.former), key)
}

func findServer(servers []Server, key identity.PublicKey) (_ Server, found bool) {
	i := slices.IndexFunc(servers, func(s Server) bool { return s.Key == key })
	if i < 0 {
		return Server{Key: key}, false
	}
	return servers[i], true
}

// Follow returns the cluster with the members of a later epoch. It keeps the addresses of those that stay. Given any
// other committee, it returns the same cluster.
func (c *Cluster) Follow(latest *identity.Committee) (*Cluster, error) {
	for latest.Follows(c.committee) && c.Epoch() < latest.Epoch() {
		committee := latest.At(c.Epoch() + 1)
		next, err := c.seatedAsDecided(committee)
		if err != nil {
			return nil, err
		}
		for _, s := range slices.Concat(c.servers, c.former) {
			s.Addresses = s.Addresses[:min(len(s.Addresses), maxKept)]
			if _, stays := committee.Member(s.Key); stays {
				next = next.WithAddresses(s)
			} else if len(next.former) < maxFormer {
				next.former = append(next.former, s)
			}
		}
		c = next
	}
	return c, nil
}

// AsDecided returns the cluster with only the names and addresses that its latest change of members proves. It fails
// if there has been none.
func (c *Cluster) AsDecided() (*Cluster, error) {
	if c.Epoch() == 0 {
		return nil, errors.New("the cluster's members have never changed")
	}
	return c.seatedAsDecided(c.committee)
}

func (c *Cluster) seatedAsDecided(committee *identity.Committee) (*Cluster, error) {
	servers, err := serversOf(replica.SeatsOf(committee))
	if err != nil {
		return nil, err
	}
	next := &Cluster{nonce: c.nonce, ordered: c.ordered}
	if err := next.seat(committee, servers); err != nil {
		return nil, err
	}
	return next, nil
}

func serversOf(seats []*pb.Seat) ([]Server, error) {
	servers := make([]Server, len(seats))
	for i, seat := range seats {
		addresses, err := ParseAddresses(seat.GetAddresses())
		if err != nil {
			return nil, err
		}
		servers[i] = Server{Name: seat.GetName(), Addresses: addresses}
		copy(servers[i].Key[:], seat.GetKey())
	}
	return servers, nil
}

// UpdateCluster brings a cluster's file up to a later epoch. It leaves one alone that is as late, or is missing.
func UpdateCluster(path string, latest *Cluster) error {
	current, err := LoadCluster(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil || current.Epoch() >= latest.Epoch() || !latest.committee.Follows(current.committee) {
		return err
	}
	_, err = MergeCluster(path, latest)
	return err
}

// MergeCluster adds another copy's addresses and later epochs to a cluster's file, and returns the result.
func MergeCluster(path string, other *Cluster) (merged *Cluster, _ error) {
	if current, err := LoadCluster(path); err == nil { // With nothing to add, the directory may be read-only.
		if merged, err := current.merge(other); err == nil && bytes.Equal(merged.Encode(), current.Encode()) {
			return current, nil
		}
	}
	err := rewriteCluster(path, func() (_ *Cluster, err error) {
		merged, err = LoadCluster(path)
		if err == nil {
			merged, err = merged.merge(other)
		}
		return merged, err
	})
	return merged, err
}

func (c *Cluster) merge(other *Cluster) (*Cluster, error) {
	merged, err := c.Follow(other.committee)
	if err != nil {
		return nil, err
	}
	for _, s := range other.servers {
		merged = merged.WithAddresses(s)
	}
	return merged, nil
}

// rewriteCluster has programs take turns. A server, its helper and clients may share a file, and one that is slow must
// not take it back an epoch.
func rewriteCluster(path string, next func() (*Cluster, error)) error {
	lock := flock.New(filepath.Join(filepath.Dir(path), ".cluster.lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	c, err := next()
	if err != nil {
		return err
	}
	return ReplaceFile(path, c.Encode(), 0o644)
}

func encodeLineage(committee *identity.Committee) string {
	return base64.StdEncoding.EncodeToString(replica.EncodeLineage(committee))
}

func parseLineage(text string) (*identity.Committee, error) {
	data, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, errors.New("its lineage is not base 64")
	}
	committee, err := replica.DecodeLineage(data)
	if err != nil {
		return nil, fmt.Errorf("its lineage: %w", err)
	}
	return committee, nil
}
