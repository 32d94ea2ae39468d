package clients

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A stalledBackend takes no write off its queue.
type stalledBackend struct {
	Backend
	queued []*loop.Write
}

func (b *stalledBackend) Submit(w *loop.Write) { b.queued = append(b.queued, w) }

func TestRequestsWaitForTheLoopByTheirCostAndNotTheirSize(t *testing.T) {
	key := identity.GenerateKey()
	addresses := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")}
	cluster, err := configs.NewCluster([]configs.Server{{Key: key.Public(), Addresses: addresses}}, 0)
	if err != nil {
		t.Fatal(err)
	}
	header := protocols.Header{Kind: protocols.KindAdd, Name: "s"}
	signed, err := protocols.SignRequest(key, cluster.ID(), header, make([][]byte, protocols.MaxRequestRecords))
	if err != nil {
		t.Fatal(err)
	}
	request := signed.Request()
	fits := bufferPerKey / request.Cost()

	backend := new(stalledBackend)
	s := &Server{
		Config:  Config{Me: membership.Membership{Cluster: cluster}, Backend: backend, Metrics: metrics.New()},
		buffers: quota.New(bufferPerKey, bufferInAll),
	}
	w := &writer{server: s, session: &Session{account: key.Public()}, outbox: transport.NewOutbox(clientOutbox)}
	sent := fits + 10
	for range sent {
		c := w.newCall()
		c.frame = request.Bytes
		c.charge(len(c.frame))
		s.submitRequests([]*call{c})
	}
	waiting := len(backend.queued)
	if unanswered := int(w.unanswered.Load()); waiting != fits || unanswered != fits {
		t.Errorf("of %d requests, %d wait and %d are unanswered, and %d fit", sent, waiting, unanswered, fits)
	}
	for _, queued := range backend.queued {
		queued.Taken()
	}
	if !s.buffers.Take(key.Public(), bufferPerKey) || s.buffers.Take(key.Public(), 1) {
		t.Error("what was returned to the quota is not what was taken")
	}
}

func TestAQueryIsChargedForItsFields(t *testing.T) {
	attest := func(claims int) []byte {
		list := slices.Repeat([]byte{0x0a, 0}, claims)
		return append(binary.AppendUvarint([]byte{8<<3 | 2}, uint64(len(list))), list...)
	}
	const claims = 100_000
	const held = 104 // A pb.Claim and its pointer.
	if cost, err := decodingCost(attest(claims)); err != nil || cost < claims*held {
		t.Errorf("%d empty claims cost %d (%v)", claims, cost, err)
	}
	if _, err := decodingCost(attest(2 * claims)); err == nil {
		t.Error("a query that no quota has room for is not malformed")
	}
	status := pb.Marshal(&pb.Query{Of: &pb.Query_Status{Status: &pb.Empty{}}})
	if cost, err := decodingCost(status); err != nil || cost != queryFieldCost {
		t.Errorf("a query for the status costs %d (%v)", cost, err)
	}
}
