package transport

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// following is what an [AddressBook] knows of a later epoch. Its user then starts afresh, with another book.
type following struct {
	mu    sync.Mutex
	later *configs.Cluster
	found chan struct{}
	// strangerAt is when a peer that may be no member was last asked.
	strangerAt time.Time
}

// IsLaterEpoch reports whether a server has refused a greeting because the members have changed.
func IsLaterEpoch(err error) bool {
	refusal, ok := errors.AsType[*protocols.Refusal](err)
	return ok && refusal.Code == protocols.LaterEpoch
}

// AsClient returns a function that opens streams in the name of a key.
func (b *AddressBook) AsClient(key *identity.Key) func(context.Context, identity.Member, protocol.ID) (*Stream, error) {
	hello := ClientHello(b.cluster.ID(), b.cluster.Epoch(), key, b.host.ID())
	return func(ctx context.Context, m identity.Member, id protocol.ID) (*Stream, error) {
		return b.Open(ctx, m, id, hello)
	}
}

// Follow takes a committee, which is ignored unless it is of a later epoch than any so far.
func (b *AddressBook) Follow(committee *identity.Committee) error {
	f := &b.following
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.later
	if known == nil {
		known = b.Located()
	}
	later, err := known.Follow(committee)
	if err != nil || later == known {
		return err
	}
	if f.later == nil {
		close(f.found)
	}
	f.later = later
	return nil
}

// Outdated is closed once [AddressBook.Later] has a cluster.
func (b *AddressBook) Outdated() <-chan struct{} { return b.following.found }

// Later returns the cluster in a later epoch, or nil if none is known of.
func (b *AddressBook) Later() *configs.Cluster {
	b.following.mu.Lock()
	defer b.following.mu.Unlock()
	return b.following.later
}

// Located returns the cluster with the addresses that its members have announced.
func (b *AddressBook) Located() *configs.Cluster {
	cluster := b.cluster
	for _, r := range b.Directory().GetRecords() {
		addresses, _ := configs.ParseAddresses(r.GetAddresses()) // They were checked when they were learned.
		key := cluster.Committee().Key(identity.Member(r.GetMember()))
		cluster = cluster.WithAddresses(configs.Server{Key: key, Addresses: addresses})
	}
	return cluster
}

// AskStranger asks a peer that claims a later epoch for the proof. Anyone can claim that, so it seldom does.
func (b *AddressBook) AskStranger(ctx context.Context, stranger peer.ID) {
	f := &b.following
	f.mu.Lock()
	isDue := time.Since(f.strangerAt) > 2*refreshPause
	if isDue {
		f.strangerAt = time.Now()
	}
	f.mu.Unlock()
	if isDue {
		_, _ = b.Ask(ctx, stranger)
	}
}

// AskAround asks every member for its records and its epoch, unless that has just been done.
func (b *AddressBook) AskAround() { b.askAround() }
