package swarm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
)

func (f *fixture) httpAddress(server string) string {
	settings, err := node.Config{Home: f.dir.Home(server)}.Settings()
	check(f.t, err)
	return settings.HTTPAddress()
}

// page returns what a server's HTTP port says at a path.
func (f *fixture) page(server, path string) string {
	f.t.Helper()
	browser := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := browser.Get("http://" + f.httpAddress(server) + path)
	check(f.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(f.t, err)
	return string(text)
}

// awaitTrouble waits until a server names a trouble in /readyz, in its metrics and in its status.
func (f *fixture) awaitTrouble(server, kind, words string) {
	f.t.Helper()
	eventually(f.t, server+" to name the trouble "+kind, func() bool {
		statuses, _ := f.client.Status(f.t.Context())
		says := func(s client.ServerStatus) bool { return s.Name == server && strings.Contains(s.Problem, words) }
		return slices.ContainsFunc(statuses, says) && strings.Contains(f.page(server, "/readyz"), words) &&
			strings.Contains(f.page(server, "/metrics"), fmt.Sprintf("bdso_trouble{kind=%q} 1", kind))
	})
}

func (f *fixture) awaitReady(server string) {
	f.t.Helper()
	eventually(f.t, server+" to be ready", func() bool { return f.page(server, "/readyz") == "ready\n" })
}

// injectFaults gives a server a real disk on which some operations fail.
func (f *fixture) injectFaults(server string, fault func(errorfs.Op) error) {
	f.hooks[server].Disk = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(fault))
}

// fillUntil adds enough to make Pebble flush, until something holds.
func (f *fixture) fillUntil(done func() bool) {
	ctx, cancel := context.WithCancel(f.t.Context())
	defer cancel()
	go func() {
		for ctx.Err() == nil {
			_, _ = f.client.AddMany(ctx, strings.Repeat("s", 60), randomRecords(10_000, 16))
		}
	}()
	eventually(f.t, "a flush", done)
}

func TestAServerWhoseFlushesFailStopsAndSaysWhy(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 1}, nil)
	f.injectFaults("s1", func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") {
			return syscall.EIO
		}
		return nil
	})
	f.run().fillUntil(func() bool { return len(f.Failed()) > 0 })
	if err := f.Stop("s1"); !errors.Is(err, syscall.EIO) {
		t.Errorf("it stopped with %v", err)
	}
}

func TestMetricsAnswerWhileTheManifestWaitsForRoom(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 1}, nil)
	var isFull, isWaiting atomic.Bool
	f.injectFaults("s1", func(op errorfs.Op) error {
		if isFull.Load() && op.Kind == errorfs.OpFileWrite && strings.Contains(op.Path, "MANIFEST") {
			isWaiting.Store(true)
			return syscall.ENOSPC
		}
		return nil
	})
	f.run()
	isFull.Store(true)
	f.fillUntil(isWaiting.Load)
	f.awaitTrouble("s1", "disk_full", "its disk is full")
	isFull.Store(false)
	f.awaitReady("s1")
}

func TestAServerWhoseDiskHangsSaysSo(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	var hangs atomic.Bool
	defer hangs.Store(false)
	f.injectFaults("s1", func(op errorfs.Op) error {
		for hangs.Load() && op.Kind == errorfs.OpFileSyncData {
			time.Sleep(10 * time.Millisecond)
		}
		return nil
	})
	f.run().awaitReady("s1")
	hangs.Store(true)
	f.add("s", "x")
	f.awaitTrouble("s1", "disk_stalled", "its disk does not answer")
	hangs.Store(false)
	f.awaitReady("s1")
}

func TestAServerWhoseOrderedSettingDiffersSaysSo(t *testing.T) {
	t.Parallel()
	for _, ordered := range []bool{false, true} {
		f := lay(t, Layout{Servers: 4, Ordered: ordered}, nil)
		path := f.dir.Home("s4").ClusterPath()
		check(t, os.WriteFile(path, f.cluster.WithOrdered(!ordered).Encode(), 0o600))
		f.run().awaitTrouble("s4", "settings_differ", fmt.Sprint("its cluster.toml has ordered = ", !ordered))
		f.awaitReady("s1")
		check(t, os.WriteFile(path, f.cluster.Encode(), 0o600))
		f.run("s4").awaitReady("s4")
	}
}

func TestTwoServersWithOneKeyBothSaySoAndARestartDoesNot(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	for range 3 {
		f.run("s4").awaitReady("s4")
	}
	home := configs.Home(t.TempDir())
	check(t, errors.Join(home.CreateKey(f.key("s4")), home.CreateCluster(f.cluster)))
	anywhere := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
	twin, err := node.Start(node.Config{Home: home, Override: configs.Node{Listen: anywhere, HTTP: "off"}})
	check(t, err)
	defer func() { check(t, twin.Close()) }()
	f.awaitTrouble("s4", "key_in_use", "same key")
	eventually(t, "the twin to say so", func() bool { return strings.Contains(fmt.Sprint(twin.Ready()), "same key") })
	f.add("s", "the others go on")
}

func TestConnectionsThatStallKeepNobodyOut(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 1}, nil).run()
	peers, err := manet.ToNetAddr(f.cluster.Servers()[0].Addresses[0])
	check(t, err)
	for address, count := range map[string]int{peers.String(): 600, f.httpAddress("s1"): 1500} {
		var conns []net.Conn
		for range count {
			conn, err := net.Dial("tcp", address)
			check(t, err)
			defer func() { _ = conn.Close() }()
			conns = append(conns, conn)
		}
		_, _ = io.Copy(io.Discard, conns[0]) // The oldest is pushed out.
		f.add("s", address)
		f.awaitReady("s1")

		// The newest is still open, so none of that had to wait for it to time out.
		newest := conns[count-1]
		check(t, newest.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
		if _, err := io.Copy(io.Discard, newest); !os.IsTimeout(err) {
			t.Errorf("the newest connection to %s was closed: %v", address, err)
		}
	}
}

func TestStrangersOnSomePortsAreAnOutageAndNoVerdict(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil).run("s1", "s2")
	first, err := manet.ToNetAddr(f.cluster.Servers()[0].Addresses[0])
	check(t, err)
	other := Dir(t.TempDir())
	_, err = other.Init(Layout{Servers: 4, BasePort: first.(*net.TCPAddr).Port})
	check(t, err)
	strangers, err := other.Start(Options{Only: []string{"s3", "s4"}})
	check(t, err)
	defer func() { check(t, strangers.Close()) }()

	added := make(chan error)
	go func() {
		_, err := f.client.Add(t.Context(), "s", []byte("waits"))
		added <- err
	}()
	hasty := f.connect(f.key("client"), client.WithTimeout(2*time.Second))
	eventually(t, "two servers to answer", func() bool {
		statuses, err := hasty.Status(t.Context())
		return statuses[0].Reachable && statuses[1].Reachable && errors.Is(err, client.ErrNoQuorum)
	})
	if _, err := hasty.Add(t.Context(), "s", []byte("gives up")); !errors.Is(err, client.ErrNoQuorum) {
		t.Errorf("got %v", err)
	}
	check(t, strangers.Stop("s3"))
	f.run("s3")
	check(t, <-added)
}
