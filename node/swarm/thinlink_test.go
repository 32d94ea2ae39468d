package swarm

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/time/rate"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
)

// A thinLink carries so many bytes a second each way, for all connections through it together.
type thinLink struct {
	up, down direction
}

type direction struct {
	limit   *rate.Limiter
	carried atomic.Int64
}

func (d *direction) relay(ctx context.Context, from, to net.Conn) {
	defer func() { _ = to.Close() }()
	for buffer := make([]byte, d.limit.Burst()); ; {
		n, err := from.Read(buffer)
		if err != nil || d.limit.WaitN(ctx, n) != nil {
			return
		}
		d.carried.Add(int64(n))
		_, _ = to.Write(buffer[:n])
	}
}

// behindThinLink returns the cluster as it is seen through a link.
func (f *fixture) behindThinLink(bytesPerSecond rate.Limit) (*configs.Cluster, *thinLink) {
	l := new(thinLink)
	l.up.limit = rate.NewLimiter(bytesPerSecond, 4<<10)
	l.down.limit = rate.NewLimiter(bytesPerSecond, 4<<10)
	file := f.cluster.Encode()
	for _, s := range f.cluster.Servers() {
		listener, err := manet.Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"))
		check(f.t, err)
		f.t.Cleanup(func() { _ = listener.Close() })
		file = bytes.Replace(file, []byte(s.Addresses[0].String()), []byte(listener.Multiaddr().String()), 1)
		go l.forward(f.t.Context(), listener, s.Addresses[0])
	}
	cluster, err := configs.ParseCluster(file)
	check(f.t, err)
	return cluster, l
}

func (l *thinLink) forward(ctx context.Context, listener manet.Listener, to multiaddr.Multiaddr) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := manet.Dial(to)
		if err != nil {
			_ = near.Close()
			continue
		}
		go l.up.relay(ctx, near, far)
		go l.down.relay(ctx, far, near)
	}
}

func randomRecords(count, size int) (records [][]byte) {
	for range count {
		record := make([]byte, size)
		_, _ = io.ReadFull(rand.Reader, record)
		records = append(records, record)
	}
	return records
}

func TestAServerBehindAThinLinkSaysSoAndFetchesEverythingAboutOnce(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run("s1", "s2", "s3")
	const size = 3_000_000
	_, err := f.client.AddMany(t.Context(), "s", randomRecords(2000, 1000))
	check(t, err)
	_, err = f.client.OrderedLedger("l").AppendMany(t.Context(), randomRecords(1000, 1000))
	check(t, err)

	// The others cannot dial s4, so all that it gets comes over its own connections.
	cluster, link := f.behindThinLink(100_000)
	home := f.dir.Home("s4")
	check(t, os.WriteFile(home.ClusterPath(), cluster.Encode(), 0o600))
	nowhere := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
	check(t, os.WriteFile(home.NodePath(), configs.Node{Listen: nowhere, HTTP: "off"}.Encode(), 0o600))
	s4 := f.run("s4").nodes["s4"]
	saidBehind := false
	eventually(t, "s4 to be ready", func() bool {
		err := s4.Ready()
		saidBehind = saidBehind || err != nil && strings.Contains(err.Error(), "behind")
		return err == nil
	})
	carried := link.down.carried.Load()
	t.Logf("%d bytes have crossed for %d", carried, size)
	if !saidBehind || carried < size || carried > 2*size {
		t.Errorf("it is ready after %d bytes for %d, and said that it was behind: %t", carried, size, saidBehind)
	}
}

// The timeout is far shorter than any of these take.
func TestAClientBehindAThinLinkWaitsWhileBytesMove(t *testing.T) {
	long(t)
	t.Parallel()
	f := start(t, 4, nil)
	connect := func(bytesPerSecond rate.Limit) (*client.Client, *thinLink) {
		cluster, link := f.behindThinLink(bytesPerSecond)
		c, err := client.New(cluster, f.key("client"), client.WithTimeout(8*time.Second))
		check(t, err)
		t.Cleanup(func() { _ = c.Close() })
		return c, link
	}
	expectCopies := func(d *direction, size, most int) error {
		if carried := int(d.carried.Load()); carried < size || carried > size*most+size/2 {
			return fmt.Errorf("%d bytes have crossed for %d", carried, size)
		}
		return nil
	}
	large := randomRecords(2, client.MaxRecordSize)
	id, err := f.client.Add(t.Context(), "s", large[0])
	check(t, err)
	adder, addLink := connect(150_000)
	reader, readLink := connect(75_000)
	importer, importLink := connect(300_000)
	errs := make(chan error)
	go func() {
		_, err := adder.Add(t.Context(), "s", large[1])
		errs <- cmp.Or(err, expectCopies(&addLink.up, len(large[1]), 4))
	}()
	go func() {
		_, err := reader.Fetch(t.Context(), "s", id)
		errs <- cmp.Or(err, expectCopies(&readLink.down, len(large[0]), 2))
	}()
	go func() {
		_, err := importer.AddMany(t.Context(), "s", randomRecords(2000, 1000))
		errs <- cmp.Or(err, expectCopies(&importLink.up, 2_000_000, 4))
	}()
	for range 3 {
		if err := <-errs; err != nil {
			t.Error(err)
		}
	}
}

func TestAReadWithALimitFetchesLittleMore(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	records := randomRecords(5000, 100)
	_, err := f.client.AddMany(t.Context(), "s", records)
	check(t, err)
	_, err = f.client.OrderedLedger("l").AppendMany(t.Context(), records)
	check(t, err)
	cluster, link := f.behindThinLink(rate.Inf)
	c, err := client.New(cluster, f.key("client"), client.WithTimeout(patience))
	check(t, err)
	defer c.Close()
	count := 0
	for _, err := range c.Get(t.Context(), "s", client.Limit(50)) {
		check(t, err)
		count++
	}
	for _, err := range c.OrderedLedger("l").Get(t.Context(), 7, client.Limit(50)) {
		check(t, err)
		count++
	}
	if carried := link.down.carried.Load(); count != 100 || carried > 100_000 {
		t.Errorf("%d bytes have crossed for %d records", carried, count)
	}
}
