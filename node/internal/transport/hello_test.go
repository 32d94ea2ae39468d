package transport

import (
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// No greeting but the one that was signed speaks for its key.
func FuzzHello(f *testing.F) {
	key := identity.KeyFromSeed([32]byte{1})
	as := identity.KeyFromSeed([32]byte{2}).Public().PeerID()
	f.Add(ClientHello(identity.ClusterID{}, 0, key, as))
	f.Add(MemberHello(identity.ClusterID{}, 0, 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		var hello pb.Hello
		if pb.Unmarshal(data, &hello, maxHelloFields) != nil {
			return
		}
		if caller, refusal := Caller(identity.ClusterID{}, &hello, key.Public().PeerID()); refusal == nil &&
			caller == key.Public() {
			t.Error("a greeting for one peer ID was accepted from another")
		}
	})
}
