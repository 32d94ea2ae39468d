package transport

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxAddresses is the most addresses in one member's record.
	MaxAddresses = 16
	// slowDial is how long a dial runs before others are asked whether the member has moved.
	slowDial = 300 * time.Millisecond
	// refreshPause is the least time between two such askings, and the most that one takes.
	refreshPause = time.Second
	// savePause keeps a member that moves all the time from keeping the disk busy.
	savePause = time.Second
)

// An AddressBook knows where a cluster's members are: at the addresses in the cluster file, and at those
// in each one's latest signed record. Any peer can pass a record on, and none can forge one.
type AddressBook struct {
	host    host.Host
	cluster *configs.Cluster
	// cache is a file that keeps the records between runs, or empty.
	cache string

	mu      sync.Mutex
	records []*pb.AddressRecord
	// moved[m] is closed, and replaced, when member m's addresses change.
	moved     []chan struct{}
	refreshed time.Time
	refresh   chan struct{}
	// unsaved is the members whose move is not in the cache, and saved when each one's last was put there.
	unsaved identity.MemberSet
	saved   [identity.MaxMembers]time.Time
	// saving keeps older records from being written after newer ones.
	saving sync.Mutex

	following following
}

// NewAddressBook returns the book of a host that [NewHost] made.
func NewAddressBook(h host.Host, cluster *configs.Cluster, cache string) *AddressBook {
	b := &AddressBook{host: h, cluster: cluster, records: make([]*pb.AddressRecord, cluster.Committee().N())}
	b.following.found = make(chan struct{})
	for range b.records {
		b.moved = append(b.moved, make(chan struct{}))
	}
	if data, err := os.ReadFile(cache); err == nil { // It is only a cache: if it is bad, it is ignored.
		d, _ := parseDirectory(data)
		b.learnAll(d.GetRecords())
	}
	b.cache = cache
	b.unsaved = 0
	return b
}

func unsigned(r *pb.AddressRecord) []byte {
	return pb.Marshal(&pb.AddressRecord{Member: r.GetMember(), Sequence: r.GetSequence(), Addresses: r.GetAddresses()})
}

// Announce returns this server's record, after signing a new one if its addresses are not those in
// the latest that it knows of.
func (b *AddressBook) Announce(key *identity.Key, addresses []multiaddr.Multiaddr) *pb.AddressRecord {
	self, _ := b.cluster.Committee().Member(key.Public())
	r := &pb.AddressRecord{Member: uint32(self)}
	for _, address := range addresses[:min(len(addresses), MaxAddresses)] {
		r.Addresses = append(r.Addresses, address.String())
	}
	slices.Sort(r.Addresses)
	b.mu.Lock()
	latest := b.records[self]
	b.mu.Unlock()
	if latest != nil && slices.Equal(latest.GetAddresses(), r.GetAddresses()) {
		return latest
	}
	r.Sequence = max(uint64(time.Now().UnixMilli()), latest.GetSequence()+1) // The clock may have gone back.
	signature := key.Sign(identity.PurposeAddress, b.cluster.Committee().Domain(), unsigned(r))
	r.Signature = signature[:]
	_ = b.Learn(r)
	return r
}

// Learn takes a record, and returns an error if it is not genuine. One that is not new is ignored.
func (b *AddressBook) Learn(r *pb.AddressRecord) error {
	committee := b.cluster.Committee()
	m := identity.Member(r.GetMember())
	if int64(r.GetMember()) >= int64(committee.N()) || len(r.GetAddresses()) > MaxAddresses ||
		len(r.GetSignature()) != identity.SignatureSize || pb.HasUnknown(r) {
		return errors.New("the address record is malformed")
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	previous := b.records[m]
	if r.GetSequence() <= previous.GetSequence() {
		return nil
	}
	addresses, err := configs.ParseAddresses(r.GetAddresses())
	if err != nil || !committee.Key(m).Verify(identity.PurposeAddress, committee.Domain(), unsigned(r),
		identity.Signature(r.GetSignature())) {
		return errors.New("the address record is not genuine")
	}
	b.records[m] = r
	server := b.cluster.Server(m)
	stale, _ := configs.ParseAddresses(previous.GetAddresses())
	known := slices.Concat(stale, server.Addresses)
	b.host.Peerstore().SetAddrs(server.Key.PeerID(), stale, 0)
	b.host.Peerstore().AddAddrs(server.Key.PeerID(), slices.Concat(addresses, server.Addresses),
		peerstore.PermanentAddrTTL)
	if slices.ContainsFunc(addresses, func(a multiaddr.Multiaddr) bool {
		return !slices.ContainsFunc(known, a.Equal)
	}) {
		close(b.moved[m])
		b.moved[m] = make(chan struct{})
		b.unsaved = b.unsaved.With(m)
	}
	return nil
}

// learnAll takes records up to the first that is not genuine.
func (b *AddressBook) learnAll(records []*pb.AddressRecord) {
	for _, r := range records {
		err := b.Learn(r)
		if err != nil {
			break
		}
	}
	b.Save()
}

// Save writes the cache, if some member has moved that has not just done so before.
func (b *AddressBook) Save() {
	b.saving.Lock()
	defer b.saving.Unlock()
	b.mu.Lock()
	due := false
	for m := range b.unsaved.Members() {
		if b.cache != "" && time.Since(b.saved[m]) > savePause {
			due = true
			b.unsaved = b.unsaved.Without(m)
			b.saved[m] = time.Now()
		}
	}
	b.mu.Unlock()
	if due {
		_ = configs.ReplaceFile(b.cache, pb.Marshal(b.Directory()), 0o644)
	}
}

// Directory returns the latest records, without the cluster file.
func (b *AddressBook) Directory() *pb.Directory {
	b.mu.Lock()
	defer b.mu.Unlock()
	return &pb.Directory{
		Version: directoryVersion, Records: slices.DeleteFunc(slices.Clone(b.records), func(r *pb.AddressRecord) bool {
			return r == nil
		}),
	}
}

// Ask learns the records that a peer holds, or that it is in a later epoch. It returns that peer's cluster, if it
// answers with the same.
func (b *AddressBook) Ask(ctx context.Context, from peer.ID) (*configs.Cluster, error) {
	d, err := FetchDirectory(ctx, b.host, from)
	if err != nil {
		return nil, err
	}
	b.learnAll(d.GetRecords())
	theirs, err := configs.ParseCluster(d.GetClusterFile())
	if err != nil {
		return nil, fmt.Errorf("its cluster file: %w", err)
	}
	if theirs.ID() != b.cluster.ID() {
		return nil, errors.New("it is a server of another cluster")
	}
	return theirs, b.Follow(theirs.Committee())
}

// AskAround asks every member for its records, unless that has just been done. The channel is closed
// when they have all answered or failed.
func (b *AddressBook) AskAround() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Since(b.refreshed) > 2*refreshPause {
		done := make(chan struct{})
		b.refreshed = time.Now()
		b.refresh = done
		go func() {
			ctx, cancel := context.WithTimeout(context.Background(), refreshPause)
			defer cancel()
			var asks sync.WaitGroup
			for m := range b.cluster.Committee().All().Members() {
				asks.Go(func() { _, _ = b.Ask(ctx, b.cluster.Server(m).Key.PeerID()) })
			}
			asks.Wait()
			close(done)
		}()
	}
	return b.refresh
}

// Open is like the function [Open], and also finds a member that has moved, or the later epoch that it is in.
func (b *AddressBook) Open(
	ctx context.Context, m identity.Member, id protocol.ID, hello []byte,
) (s *Stream, err error) {
	for range 2 {
		b.mu.Lock()
		moved := b.moved[m]
		b.mu.Unlock()
		s, err = b.openUnless(ctx, moved, m, id, hello)
		if err == nil {
			return s, nil
		}
		select {
		case <-moved:
		default:
			return nil, err
		}
	}
	return nil, err
}

// openUnless gives up as soon as the member is known to have moved.
func (b *AddressBook) openUnless(
	ctx context.Context, moved <-chan struct{}, m identity.Member, id protocol.ID, hello []byte,
) (*Stream, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	to := b.cluster.Server(m).Key.PeerID()
	unconnected := func() bool { return len(b.host.Network().ConnsToPeer(to)) == 0 }
	slow := time.AfterFunc(slowDial, func() {
		if unconnected() {
			b.AskAround()
			select {
			case <-moved:
				cancel()
			case <-ctx.Done():
			}
		}
	})
	defer slow.Stop()
	s, err := Open(ctx, b.host, to, id, hello)
	if IsLaterEpoch(err) {
		_, _ = b.Ask(ctx, to)
	}
	// A refused connection is reported at once, and the next dial uses what the asking brings. But a
	// stranger at the old address would be taken for final.
	if err != nil && ctx.Err() == nil && unconnected() {
		asked := b.AskAround()
		if _, final := errors.AsType[*protocols.Refusal](err); final {
			select {
			case <-asked:
			case <-ctx.Done():
			}
		}
	}
	return s, err
}
