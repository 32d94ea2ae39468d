package swarm

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A fragileDisk loses what is not synced when its power is cut. Its syncs are slow,
// so that anything sent ahead of one would arrive in time to be caught out.
type fragileDisk struct{ memory *vfs.MemFS }

func isSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
}

// mount gives a server a disk for its next start.
func (f *fixture) mount(server string, memory *vfs.MemFS) fragileDisk {
	f.hooks[server].Disk = errorfs.Wrap(memory, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if isSync(op) {
			time.Sleep(3 * time.Millisecond)
		}
		return nil
	}))
	return fragileDisk{memory}
}

// newDisk returns a disk on which the server's home already exists, durably.
func (f *fixture) newDisk(server string) *vfs.MemFS {
	memory := vfs.NewCrashableMem()
	path := string(f.dir.Home(server))
	check(f.t, memory.MkdirAll(path, 0o700))
	for parent := ""; parent != path; parent, path = path, memory.PathDir(path) {
		dir, err := memory.OpenDir(path)
		check(f.t, err)
		check(f.t, errors.Join(dir.Sync(), dir.Close()))
	}
	return memory
}

func (d fragileDisk) cutPower() *vfs.MemFS { return d.memory.CrashClone(vfs.CrashCloneCfg{}) }

func TestPowerLossAtEveryAcknowledgementLosesNothing(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	disks := map[string]fragileDisk{}
	for _, s := range f.cluster.Servers() {
		disks[s.Name] = f.mount(s.Name, f.newDisk(s.Name))
	}
	f.run()
	texts := numbered("r", 12)
	waits := []client.WriteOption{client.WaitVisible(), client.WaitStored(), client.WaitAccepted()}
	for i, text := range texts {
		_, err := f.client.Add(t.Context(), "s", []byte(text), waits[i%3])
		check(t, err)
		// All four lose power the moment that the client has its answer.
		survived := map[string]*vfs.MemFS{}
		for name, disk := range disks {
			survived[name] = disk.cutPower()
		}
		for name := range disks {
			check(t, f.Stop(name))
			disks[name] = f.mount(name, survived[name])
		}
		f.run()
		if i%3 == 0 {
			f.expectSet("s", texts[:i+1])
		}
		f.awaitHolds("s1", "s", i+1)
	}
}

func TestEachServersOwnAcknowledgementIsOnItsDisk(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	disk := f.mount("s1", f.newDisk("s1"))
	d := f.run().direct("s1", transport.WriteProtocol)
	var survived []*vfs.MemFS
	for _, text := range numbered("r", 8) {
		reply, err := d.call(f.request(f.key("client"), "s", text).Bytes)
		for ; err == nil && reply.GetStored() == nil; reply, err = d.next() {
			continue
		}
		survived = append(survived, disk.cutPower())
		check(t, err)
	}
	check(t, f.Close()) // With the others gone, it cannot catch up on what it lost.
	for i, memory := range survived {
		f.mount("s1", memory)
		if ids, err := f.run("s1").dir.Claims(t.Context(), "s1", "s"); err != nil || len(ids) != i+1 {
			t.Fatalf("after %d acknowledgements the disk has %d records: %v", i+1, len(ids), err)
		}
	}
}

func TestAServerThatLosesPowerAsItEchoesNeverEchoesASecondBatch(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	disk := f.mount("s1", f.newDisk("s1"))
	var mu sync.Mutex
	var survived *vfs.MemFS
	echoed := map[protocols.Digest]bool{}
	p := f.puppet("s4", func(digest protocols.Digest) {
		mu.Lock()
		defer mu.Unlock()
		echoed[digest] = true
		if survived == nil {
			survived = disk.cutPower()
		}
	})
	awaitEcho := func(digest protocols.Digest) {
		eventually(t, "an echo", func() bool {
			p.say("s1", replica.Progress, nil) // Asks for all of its votes again.
			mu.Lock()
			defer mu.Unlock()
			return echoed[digest]
		})
	}
	d := f.run("s1").direct("s1", transport.WriteProtocol)
	a := f.request(f.key("client"), "s", "a")
	b := f.request(f.key("client"), "s", "b")
	for _, request := range []*protocols.Request{a, b} {
		_, err := d.call(request.Bytes)
		check(t, err)
	}
	p.say("s1", replica.Send, p.batch(1, a).Bytes)
	awaitEcho(p.batch(1, a).Digest)

	check(t, f.Stop("s1"))
	f.mount("s1", survived)
	f.run("s1")
	// The echo for slot 2 shows that the server has dealt with the batch before it.
	p.say("s1", replica.Send, p.batch(1, b).Bytes, p.batch(2, b).Bytes)
	awaitEcho(p.batch(2, b).Digest)
	mu.Lock()
	defer mu.Unlock()
	if echoed[p.batch(1, b).Digest] {
		t.Fatal("the server echoed two batches for one slot")
	}
}

// failingDisk makes a server's chosen operations fail while the switch is on.
func (f *fixture) failingDisk(server string, fails func(errorfs.Op) bool, with error) *atomic.Bool {
	on := new(atomic.Bool)
	f.hooks[server].Disk = errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if on.Load() && fails(op) {
			return with
		}
		return nil
	}))
	return on
}

func TestAFullDiskRefusesWritesServesReadsAndRecovers(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	full := f.failingDisk("s1", func(op errorfs.Op) bool {
		return op.Kind == errorfs.OpFileWrite || op.Kind == errorfs.OpCreate
	}, syscall.ENOSPC)
	f.run("s1", "s2", "s3").add("s", "before")
	full.Store(true)
	eventually(t, "an error that names the full disk", func() bool {
		_, err := f.connect(f.key("client"), client.WithTimeout(time.Second)).Add(t.Context(), "s", []byte("during"))
		if !errors.Is(err, client.ErrNoQuorum) {
			t.Fatalf("with one server down and one full, an add returned %v", err)
		}
		return strings.Contains(err.Error(), "its disk is full")
	})
	f.expectSet("s", []string{"before"})
	full.Store(false)
	f.add("s", "during", "after")
	f.expectSet("s", []string{"before", "during", "after"})
}

func TestAServerWhoseSyncFailsStopsWithoutAcknowledging(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	broken := f.failingDisk("s1", isSync, syscall.EIO)
	d := f.run().direct("s1", transport.WriteProtocol)
	broken.Store(true)
	if reply, err := d.call(f.request(f.key("client"), "s", "x").Bytes); err == nil {
		t.Fatalf("the server answered %v", reply)
	}
	if err := <-f.Failed(); !strings.Contains(err.Error(), "input/output error") {
		t.Errorf("the server stopped with %q", err)
	}
	if f.Stop("s1") == nil {
		t.Error("stopping the server hid its failure")
	}
}

func TestAWipedServerRejoinsAndCounts(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	var texts []string
	for round, other := range []string{"s2", "s3"} {
		f.awaitHolds("s1", "s", len(texts))
		check(t, f.Stop(other)) // So that s1 takes part in each add.
		more := numbered(other, 50)
		for _, text := range more {
			f.add("s", text)
		}
		texts = append(texts, more...)
		f.run(other).awaitHolds(other, "s", len(texts))
		f.wipe("s1")
		f.run("s1").awaitHolds("s1", "s", 50*(round+1))
		f.awaitRecovered("s1")
	}
	// With s4 down and s3 refusing this key, an add needs the endorsement of s1.
	check(t, f.Stop("s4"))
	key := identity.GenerateKey()
	f.editAccess(func(a *configs.Access) {
		a.Grant(configs.Grants(configs.Grantee{Key: key.Public()}, configs.AllRights(), configs.AllNames)...)
	}, "s1", "s2")
	_, err := f.connect(key).Add(t.Context(), "s", []byte("needs s1"), client.WaitStored())
	check(t, err)
	f.add("s", "last")
	f.awaitHolds("s3", "s", len(texts)+2)
}
