package transport_test

import (
	"encoding/hex"
	"fmt"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The release made these of the inputs below. Running servers and clients expect such bytes, so a
// difference is a bug in the code, and no reason to change a constant.
const (
	goldenMemberHello = "0a200900000000000000000000000000000000000000000000000000000000000000"
	goldenClientHello = "" +
		"0a2009000000000000000000000000000000000000000000000000000000000000001220cecc1507dc1ddd7295951c29" +
		"0888f095adb9044d1b73d696e6df065d683bd4fc1a40a35735bb70c0fc2b56050e325f9c30bccae2e7502a2e941ea452" +
		"fadf6dff23875f242c826917b6a56cc3edb3aeddd66ea840548feb5b8d2b1de720ac7fcfa40f"
	// goldenRecord has a sequence so far ahead of the clock that the next one does not depend on it.
	goldenRecord = "" +
		"0802108080808080808080101a172f6970342f3132372e302e302e312f7463702f373030302240f8086dd77e23ced3c1" +
		"8e90b2f1cdd0abe00b8c2ac85bfedf88888c92d28f2263be27e88c72422e0035bb441c81474152a24e85153c33de4cbf" +
		"b63635ef25c000"
	goldenDirectory = "" +
		"08011a88010802108180808080808080101a172f6970342f3132372e302e302e312f7463702f373030311a1f2f697034" +
		"2f3132372e302e302e312f7564702f373030312f717569632d76312240254356c3afbca92be69b1c44082e786a4b70db" +
		"8e206e2191a616adbd8d1bd264861c5bd12034d44a63a340a4c8e65b34a0931e12f06a4a7742a8ae6e0e5d1509"
)

func keyOf(seed byte) *identity.Key { return identity.KeyFromSeed([32]byte{seed}) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectBytes(t *testing.T, name string, got []byte, want string) {
	t.Helper()
	if hex.EncodeToString(got) != want {
		t.Errorf("%s = %x\nbut the release has %s", name, got, want)
	}
}

func TestGoldenGreetings(t *testing.T) {
	cluster := identity.ClusterID{9}
	key := keyOf(1)
	peer := keyOf(2).Public().PeerID()
	expectBytes(t, "memberHello", transport.MemberHello(cluster, 0, 0), goldenMemberHello)
	greeting := transport.ClientHello(cluster, 0, key, peer)
	expectBytes(t, "clientHello", greeting, goldenClientHello)

	var hello pb.Hello
	check(t, pb.Unmarshal(greeting, &hello, 8))
	caller, refusal := transport.Caller(cluster, &hello, peer)
	if refusal != nil || caller != key.Public() {
		t.Errorf("the greeting speaks for %s: %v", caller, refusal)
	}
}

func TestGoldenAddressRecords(t *testing.T) {
	file := "version = 1\nnonce = '000102030405060708090a0b0c0d0e0f'\n"
	for seed := range byte(4) {
		file += fmt.Sprintf("[[member]]\nid = '%s'\n", keyOf(seed).Public())
		file += fmt.Sprintf("addresses = ['/ip4/127.0.0.1/tcp/%d']\n", seed+1)
	}
	cluster, err := configs.ParseCluster([]byte(file))
	check(t, err)
	host, err := transport.NewHost(keyOf(1), cluster)
	check(t, err)
	defer host.Close()
	book := transport.NewAddressBook(host, cluster, "")

	encoded, err := hex.DecodeString(goldenRecord)
	check(t, err)
	var record pb.AddressRecord
	check(t, pb.Unmarshal(encoded, &record, 8))
	check(t, book.Learn(&record))

	book.Announce(keyOf(1), []multiaddr.Multiaddr{
		multiaddr.StringCast("/ip4/127.0.0.1/udp/7001/quic-v1"),
		multiaddr.StringCast("/ip4/127.0.0.1/tcp/7001"),
	})
	expectBytes(t, "directory", pb.Marshal(book.Directory()), goldenDirectory)
}
