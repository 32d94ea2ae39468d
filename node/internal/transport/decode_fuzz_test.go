package transport

import (
	"slices"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
)

// announcing returns the book of a cluster of n, and its first member's record of some addresses.
func announcing(t testing.TB, n, addresses int) (*AddressBook, *pb.AddressRecord) {
	keys := map[identity.PublicKey]*identity.Key{}
	var servers []configs.Server
	for i := range n {
		key := identity.KeyFromSeed([32]byte{byte(i)})
		keys[key.Public()] = key
		servers = append(servers, configs.Server{Key: key.Public(), Addresses: atPort(1000 + i)})
	}
	cluster, err := configs.NewCluster(servers, 0)
	check(t, err)
	var moved []multiaddr.Multiaddr
	for i := range addresses {
		moved = append(moved, atPort(2000+i)...)
	}
	book := NewAddressBook(testHost(t, cluster), cluster, "")
	return book, book.Announce(keys[cluster.Committee().Key(0)], moved)
}

func TestTheLargestGossipAndDirectoryPass(t *testing.T) {
	book, record := announcing(t, identity.MaxMembers, MaxAddresses)
	record.Member = identity.MaxMembers - 1
	gossip := &pb.Gossip{Record: record, Delivered: make([]uint64, identity.MaxMembers)}
	_, err := ParseGossip(book.cluster.Committee(), identity.MaxMembers-1, pb.Marshal(gossip))
	check(t, err)
	records := slices.Repeat([]*pb.AddressRecord{record}, identity.MaxMembers)
	directory := &pb.Directory{Version: directoryVersion, ClusterFile: []byte("f"), Records: records}
	_, err = parseDirectory(pb.Marshal(directory))
	check(t, err)
}

// FuzzGreetingsAndAddresses gives each input to the decoders of a hello, a directory and gossip, and the
// address records in those to a book.
func FuzzGreetingsAndAddresses(f *testing.F) {
	book, record := announcing(f, 4, 2)
	cluster := book.cluster
	key := identity.KeyFromSeed([32]byte{1})
	peer := key.Public().PeerID()
	f.Add(ClientHello(cluster.ID(), 0, key, peer))
	f.Add(pb.Marshal(&pb.Directory{Version: directoryVersion, ClusterFile: []byte("f"), Records: book.records[:1]}))
	f.Add(pb.Marshal(&pb.Directory{Version: directoryVersion, Records: make([]*pb.AddressRecord, 1200)}))
	f.Add(pb.Marshal(&pb.Gossip{Record: record, Delivered: []uint64{0, 1, 300, 1 << 40}}))
	f.Add(pb.Marshal(&pb.Gossip{Record: record, Delivered: make([]uint64, 8000)}))
	f.Fuzz(func(t *testing.T, data []byte) {
		memcap.Check(t, 4*len(data)+8<<10, func() {
			var hello pb.Hello
			if pb.Unmarshal(data, &hello, maxHelloFields) == nil {
				_, _ = Caller(cluster.ID(), &hello, peer)
			}
		})
		// The constants are for the fields that each may have, and for parsing a record's addresses.
		memcap.Check(t, 8*len(data)+256<<10, func() {
			clear(book.records)
			d, _ := parseDirectory(data)
			book.learnAll(d.GetRecords())
		})
		memcap.Check(t, 6*len(data)+64<<10, func() {
			clear(book.records)
			if m, err := ParseGossip(cluster.Committee(), 0, data); err == nil {
				_ = book.Learn(m.GetRecord())
			}
		})
	})
}
