package swarm

import (
	"errors"
	"os"
	"testing"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/replica"
)

func TestAKeyWithoutAccessGetsNothingInEvenWithALiarsHelp(t *testing.T) {
	t.Parallel()
	f := start(t, 4, liars{"s4": liar.Forge})
	key := identity.GenerateKey()
	if _, err := f.connect(key).Add(t.Context(), "s", []byte("intruder")); !errors.Is(err, client.ErrDenied) {
		t.Fatalf("got %v, want a denial", err)
	}
	// The liar endorses the request, and then one that is allowed. Its batches are
	// delivered in order, so once the second is stored the first has been counted.
	d := f.directAs(key, "s4", transport.WriteProtocol)
	check(t, d.Send(f.request(key, "s", "intruder").Bytes, f.request(f.key("client"), "s", "allowed").Bytes))
	for _, name := range []string{"s1", "s2", "s3"} {
		f.awaitHolds(name, "s", 1)
	}
	f.expectSet("s", []string{"allowed"})
}

func TestRulesChangeWithNoRestartAndRecordsStay(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	f.add("secret", "x")
	key := identity.GenerateKey()
	c := f.connect(key)
	ctx := t.Context()
	grants := configs.Grants(configs.Grantee{Key: key.Public()}, []protocols.Right{protocols.Read, protocols.Write},
		"logs.*")
	denied := func(set string) bool {
		_, writeErr := c.Add(ctx, set, []byte("mine"))
		_, readErr := c.Has(ctx, set, client.ID{})
		return errors.Is(writeErr, client.ErrDenied) && errors.Is(readErr, client.ErrDenied)
	}
	if !denied("logs.a") {
		t.Fatal("the rules are not closed by default")
	}
	f.editAccess(func(a *configs.Access) { a.Grant(grants...) })
	eventually(t, "the grant", func() bool { _, err := c.Add(ctx, "logs.a", []byte("mine")); return err == nil })
	if !denied("secret") || !denied("logs") {
		t.Error("the grant reaches past its names")
	}
	for object, err := range c.List(ctx) {
		check(t, err)
		if object.Name != "logs.a" {
			t.Errorf("the list gives %q away", object.Name)
		}
	}
	f.editAccess(func(a *configs.Access) { a.Revoke(grants[0]); a.Revoke(grants[1]) })
	eventually(t, "the revocation", func() bool { return denied("logs.a") })
	f.expectSet("logs.a", []string{"mine"})

	for _, s := range f.cluster.Servers() {
		check(t, os.WriteFile(f.dir.Home(s.Name).AccessPath(), []byte("half writ"), 0o600))
	}
	f.add("secret", "y")
	if !denied("secret") {
		t.Error("a broken rules file opened the server")
	}
}

func TestOnlyMembersOfThisClusterSpeakTheServerProtocols(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Open: true}, nil).run("s1")
	open := func(key *identity.Key, id protocol.ID, hello []byte) error {
		h, err := transport.NewHost(key, f.cluster)
		check(t, err)
		defer h.Close()
		_, err = transport.Open(t.Context(), h, f.key("s1").Public().PeerID(), id, hello)
		return err
	}
	for channel := range replica.Channels {
		id := protocol.ID(channel.Protocol())
		expectRefusal(t, open(f.key("client"), id, transport.MemberHello(f.cluster.ID(), 0, 0)), protocols.Denied)
		foreign := transport.MemberHello(identity.ClusterID{1}, 0, 0)
		expectRefusal(t, open(f.key("s2"), id, foreign), protocols.WrongCluster)
		check(t, open(f.key("s2"), id, transport.MemberHello(f.cluster.ID(), 0, 0)))
	}
	// A server that has seen a client's greeting cannot use it to pass for that client.
	stolen := transport.ClientHello(f.cluster.ID(), 0, f.key("client"), identity.GenerateKey().Public().PeerID())
	expectRefusal(t, open(f.key("s2"), transport.ReadProtocol, stolen), protocols.Invalid)
}
