package transport

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A claimant has claimantPatience to prove a later epoch, and the next is asked claimantPause later.
const (
	claimantPatience = 3 * time.Second
	claimantPause    = time.Second / 2
)

// following is what an [AddressBook] knows of a later epoch. Its user then starts afresh, with another book.
type following struct {
	mu    sync.Mutex
	later *configs.Cluster
	found chan struct{}
	// claimants are the connected peers that wait in line to be asked for the proof of a later epoch.
	claimants []peer.ID
	isAsking  bool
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

// AskStranger has a peer that claims a later epoch asked for the proof. Anyone can claim that, so claimants are asked
// one at a time, each in its turn. It returns at once, unless it is left to this call to ask them.
func (b *AddressBook) AskStranger(ctx context.Context, stranger peer.ID) {
	f := &b.following
	f.mu.Lock()
	defer f.mu.Unlock()
	hasLeft := func(p peer.ID) bool { return len(b.host.Network().ConnsToPeer(p)) == 0 }
	f.claimants = slices.DeleteFunc(f.claimants, hasLeft)
	if !slices.Contains(f.claimants, stranger) {
		f.claimants = append(f.claimants, stranger)
	}
	if f.isAsking {
		return
	}
	for f.isAsking = true; len(f.claimants) > 0 && ctx.Err() == nil; {
		next := f.claimants[0]
		f.claimants = f.claimants[1:]
		f.mu.Unlock()
		b.askClaimant(ctx, next)
		f.mu.Lock()
	}
	f.isAsking = false
}

// askClaimant then rests, so that strangers' proofs take little of the processor.
func (b *AddressBook) askClaimant(ctx context.Context, claimant peer.ID) {
	asking, cancel := context.WithTimeout(network.WithNoDial(ctx, "it may be no member"), claimantPatience)
	defer cancel()
	_, _ = b.Ask(asking, claimant)
	select {
	case <-time.After(claimantPause):
	case <-ctx.Done():
	}
}
