package swarm

import (
	"fmt"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
)

func TestReadsReturnExactlyWhatWasAddedUnderEveryLie(t *testing.T) {
	long(t)
	t.Parallel()
	for _, mode := range liar.Modes() {
		for servers, lying := range map[int]liars{4: {"s4": mode}, 7: {"s2": mode, "s7": mode}} {
			t.Run(fmt.Sprint(mode, "/", servers), func(t *testing.T) {
				// In an open cluster a liar may write like anyone, and so lies differently.
				f := lay(t, Layout{Servers: servers, Open: servers == 7}, lying).run()
				texts := numbered("r", 5000)
				f.add("s", texts[10:]...)
				for _, text := range texts[:10] {
					f.add("s", text)
				}
				f.expectSet("s", texts)
				for text, want := range map[string]bool{texts[0]: true, liar.ForgedRecord: false} {
					if has, err := f.client.Has(t.Context(), "s", client.IDOf([]byte(text))); err != nil ||
						has != want {
						t.Errorf("has %q: got %v, %v", text, has, err)
					}
				}
				for _, s := range f.cluster.Servers() {
					if lying[s.Name] == "" {
						f.awaitHolds(s.Name, "s", len(texts))
					}
				}
				if got := f.get("s", client.Eventual()); len(got) != len(texts) {
					t.Errorf("an eventual read shows %d records", len(got))
				}
				for object, err := range f.client.List(t.Context()) {
					check(t, err)
					if object.Name != "s" {
						t.Errorf("the list has %q", object.Name)
					}
				}
			})
		}
	}
}

func TestLyingClientsLeaveAllServersAlike(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	key := f.key("client")
	// A different request for each of three servers, all with one nonce.
	for _, name := range []string{"s1", "s2", "s3"} {
		d := f.direct(name, transport.WriteProtocol)
		_, err := d.call(f.request(key, "s", "only for "+name).Bytes)
		check(t, err)
		d.close()
	}
	replay, err := protocols.SignRequest(key, identity.ClusterID{1},
		protocols.Header{Kind: protocols.KindAdd, Name: "s"}, [][]byte{[]byte("replayed")})
	check(t, err)
	for _, s := range f.cluster.Servers() {
		_, err := f.direct(s.Name, transport.WriteProtocol).call(replay.Request().Bytes)
		expectRefusal(t, err, protocols.Invalid)
		f.awaitHolds(s.Name, "s", 3)
	}
	f.expectSet("s", []string{"only for s1", "only for s2", "only for s3"})
}
