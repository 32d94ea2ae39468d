package swarm

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/lying"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

func withAbsent(change configs.Change, names ...string) configs.Change {
	change.Absent = names
	return change
}

func TestAMemberThatSleptThroughTwoChangesCatchesUp(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("awake")
	c.stopAll("s4")
	c.write("asleep")
	c.change(withAbsent(c.replacement("s1", 5), "s4"))
	c.write("first")
	c.change(configs.Change{Remove: []string{"s2", "s3"}, Add: c.recruits(6, 7), Absent: []string{"s4"}})
	c.write("second")
	c.stopAll("s1", "s2", "s3") // It knows none of those that are left.
	c.run("s4").expectEpochIn("s4")
	c.expectPartOf("s4", "s5")
}

func (f *fixture) expectEpochIn(home string) {
	f.t.Helper()
	eventually(f.t, "the file of "+home+" to follow", func() bool {
		saved, err := f.dir.Home(home).Cluster()
		return err == nil && saved.Epoch() == f.cluster.Epoch()
	})
}

func TestAnAbsentMemberThatRunsAndStaysFollows(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	c.change(withAbsent(c.replacement("s1", 5), "s4"))
	c.expectPartOf("s4", "s2")
}

func TestAnAbsentMemberThatHoldsMoreThanTheCutLearnsAfresh(t *testing.T) {
	t.Parallel()
	c := &chronicle{fixture: lay(t, Layout{Servers: 4, Ordered: true}, nil)}
	data := t.TempDir()
	check(t, os.Symlink(data, c.dir.Home("s4").DataPath())) // It must stay on that disk.
	c.run()
	defer func() { check(t, c.Close()) }()
	c.write("before")
	present := []string{"s1", "s2", "s3"}
	for _, name := range present {
		c.awaitHolds(name, "s", 3)
	}
	c.stopAll(present...)
	for _, name := range present {
		home := c.dir.Home(name)
		check(t, os.CopyFS(home.Path("earlier"), os.DirFS(home.DataPath())))
	}
	c.run(present...).add("s", "void")
	c.awaitHolds("s4", "s", 4)
	c.stopAll("s4")
	for _, name := range present { // It is now as if only s4 had delivered that.
		c.wipe(name)
		check(t, os.Rename(c.dir.Home(name).Path("earlier"), c.dir.Home(name).DataPath()))
	}
	c.run(present...)
	c.change(withAbsent(c.replacement("s1", 5), "s4"))

	c.run("s4")
	c.expectPartOf("s4", "s2")
	if aside, _ := filepath.Glob(filepath.Join(data, "void-*", "ordered")); len(aside) != 1 {
		t.Errorf("it has set aside %v", aside)
	}
}

func TestAWipedMemberRecoversInALaterEpoch(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	c.change(c.replacement("s1", 5))
	c.write("after")
	c.wipe("s2")
	c.run("s2")
	c.expectPartOf("s2", "s3")
}

func TestAMemberThatChangesItsKeyKeepsItsDisk(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	c.stopAll("s4")
	home := c.dir.Home("s4")
	seat := c.rekey("s4", identity.GenerateKey())
	c.change(configs.Change{Stolen: []string{"s4"}, Add: []configs.Server{seat}})
	c.expectPartOf("s4", "s1")
	if aside, _ := filepath.Glob(filepath.Join(home.DataPath(), "void-*")); len(aside) != 0 {
		t.Errorf("it has set aside %v", aside)
	}
}

func TestAllFourAreReplacedInOnePlan(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	proof, err := c.client.Receipt(t.Context(), "s", client.IDOf([]byte(c.texts[0])))
	check(t, err)
	old := []string{"s1", "s2", "s3", "s4"}
	c.change(configs.Change{Remove: old, Add: c.recruits(5, 6, 7, 8)})
	c.expectEpochIn("s4")
	c.stopAll(old[:3]...) // One is enough to show the client the way.
	c.write("after")
	c.stopAll("s4")
	c.expectPartOf("s5", "s8")
	check(t, proof.Verify(c.client.Cluster().Committee()))
}

func TestMembersChangeUnderAnOldLiarAndANewOne(t *testing.T) {
	long(t)
	t.Parallel()
	for _, mode := range liar.Modes() {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			c := startChronicle(t, liars{"s1": mode})
			c.write("before")
			change := withAbsent(c.replacement("s1", 5), "s1")
			c.hooks["s5"].Wrap = lying.Wrap(mode)
			c.change(change)
			c.write("after")
			c.expectAll()
		})
	}
}

func TestApplyNamesASilentMemberAndWritesGoOn(t *testing.T) {
	t.Parallel()
	f := start(t, 4, liars{"s1": liar.Silent})
	plan := f.propose(f.replacement("s2", 5))
	hasty := f.operator(plan, client.WithTimeout(time.Second))
	err := hasty.Apply(bounded(t), plan, func(string) {})
	if !errors.Is(err, client.ErrNoQuorum) || !strings.Contains(err.Error(), "s1") {
		t.Fatalf("got %v", err)
	}
	f.add("s", "x")
	f.expectSet("s", []string{"x"})
}

func TestARemovedKeyIsNoPeerAndNoSigner(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	f.add("s", "x")
	removed := f.key("s1")
	f.change(f.replacement("s1", 5))
	f.awaitServing("s2")

	id := client.IDOf([]byte("x"))
	proof, err := f.client.Receipt(t.Context(), "s", id)
	check(t, err)
	check(t, proof.Verify(f.cluster.Committee()))
	for signer, counts := range map[string]bool{"s5": true, "s1": false} {
		proof.Signatures = nil
		for _, key := range []*identity.Key{f.key("s2"), f.key(signer)} {
			signature := proof.Sign(key, f.cluster.Committee().Domain())
			signed := receipt.Signature{Server: key.Public(), Signature: signature[:]}
			proof.Signatures = append(proof.Signatures, signed)
		}
		if err := proof.Verify(f.cluster.Committee()); (err == nil) != counts {
			t.Errorf("a receipt by s2 and %s: %v", signer, err)
		}
	}
	next, err := configs.NewPlan(f.cluster, f.replacement("s2", 6))
	check(t, err)
	if _, err := next.Approve(f.cluster, removed); err == nil {
		t.Error("a removed key has approved a plan")
	}

	f.stopAll("s1")
	h, err := transport.NewHost(removed, f.cluster)
	check(t, err)
	defer h.Close()
	member := f.key("s2").Public().PeerID()
	for channel := range replica.Channels {
		for epoch, want := range []protocols.RefusalCode{protocols.LaterEpoch, protocols.Denied} {
			hello := transport.MemberHello(f.cluster.ID(), identity.Epoch(epoch), 0)
			_, err := transport.Open(t.Context(), h, member, protocol.ID(channel.Protocol()), hello)
			expectRefusal(t, err, want)
		}
	}
	archive := pb.Marshal(&pb.Query{Of: &pb.Query_Archive{Archive: new(pb.ArchiveQuery)}})
	_, err = f.directAs(removed, "s2", transport.ReadProtocol).call(archive)
	expectRefusal(t, err, protocols.NotYet)
}

// collect reads a live sequence in the background. The function returns all texts once it has had the one named last.
func collect[T any](t *testing.T, items iter.Seq2[T, error], text func(T) []byte) func() []string {
	var texts []string
	var failure error
	var reading sync.WaitGroup
	reading.Go(func() {
		for item, err := range items {
			if failure = err; err != nil || string(text(item)) == "last" {
				return
			}
			texts = append(texts, string(text(item)))
		}
	})
	return func() []string {
		reading.Wait()
		check(t, failure)
		return texts
	}
}

func TestAWatchAndAFollowYieldEachRecordOnceAcrossChanges(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	ctx := bounded(t)
	reader := c.connect(c.key("client"))
	entryText := func(e client.Entry) []byte { return e.Data }
	own := collect(t, reader.Ledger("own").Follow(ctx, 1), entryText)
	shared := collect(t, reader.OrderedLedger("shared").Follow(ctx, 1), entryText)
	var watched []client.Arrival
	next, stop := iter.Pull2(reader.Watch(ctx, "s", ""))
	defer stop()
	watchAll := func() {
		for len(watched) < len(c.texts) {
			arrival, err, _ := next()
			check(t, err)
			watched = append(watched, arrival)
		}
	}
	c.write("before")
	watchAll()

	for i, member := range []string{"s1", "s2"} {
		plan := c.propose(c.replacement(member, 5+i))
		operator := c.operator(plan)
		applied := make(chan error, 1)
		go func() { applied <- operator.Apply(ctx, plan, func(string) {}) }()
		for round := 0; len(applied) == 0; round++ {
			c.write(member + strings.Repeat(".", round))
		}
		c.apply(plan)
	}
	c.write("after")
	watchAll()
	c.add("s", "last")
	for _, l := range []*client.Ledger{c.client.Ledger("own"), c.client.OrderedLedger("shared")} {
		_, err := l.Append(ctx, []byte("last"))
		check(t, err)
	}

	if own, shared := own(), shared(); !slices.Equal(own, c.texts) || !slices.Equal(shared, c.texts) {
		t.Errorf("of %d entries, the follows gave %d and %d", len(c.texts), len(own), len(shared))
	}
	if arrival, err, _ := next(); err != nil || string(arrival.Data) != "last" {
		t.Errorf("the watch went on with %q, %v", arrival.Data, err)
	}
	var texts []string
	for _, arrival := range watched {
		texts = append(texts, string(arrival.Data))
	}
	arrivalText := func(a client.Arrival) []byte { return a.Data }
	resumed := collect(t, reader.Watch(ctx, "s", watched[2].Cursor()), arrivalText)()
	if slices.ContainsFunc(resumed, func(text string) bool { return slices.Contains(texts[:3], text) }) {
		t.Error("a cursor of the first epoch repeats what came before it")
	}
	if slices.Sort(texts); !slices.Equal(texts, slices.Sorted(slices.Values(c.texts))) {
		t.Errorf("the watch gave %q", texts)
	}
}

// An interruption runs once, at the first write that goes through it.
type interruption struct {
	io.Writer
	run func()
}

func (i interruption) Write(data []byte) (int, error) {
	i.run()
	return i.Writer.Write(data)
}

func TestAnExportOutlastsAChange(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	_, err := c.client.AddMany(t.Context(), "large", randomRecords(4, 64<<10))
	check(t, err)
	var during, after bytes.Buffer
	first, err := c.client.Export(bounded(t), interruption{&during, sync.OnceFunc(func() {
		c.change(c.replacement("s1", 5))
		c.stopAll("s1")
		c.write("after")
	})}, client.ExportOptions{})
	check(t, err)
	second, err := c.client.Export(bounded(t), &after, client.ExportOptions{})
	check(t, err)
	if first.Epoch != 0 || first.Count != 13 || second.Epoch != 1 || second.Count != 22 {
		t.Errorf("the seals are of %d records in epoch %d, and %d in %d", first.Count, first.Epoch, second.Count,
			second.Epoch)
	}
	for _, file := range []io.Reader{&during, &after} {
		for _, err := range client.Verify(c.cluster, file, nil) {
			check(t, err)
		}
	}
}

func TestClosingAClientEndsItsApply(t *testing.T) {
	t.Parallel()
	f := start(t, 1, nil)
	plan := f.propose(configs.Change{Add: f.recruits(2)})
	f.stopAll("s2")
	operator := f.operator(plan)
	var closing sync.WaitGroup
	err := operator.Apply(bounded(t), plan, func(step string) {
		if strings.Contains(step, "catch up") {
			closing.Go(func() { _ = operator.Close() })
		}
	})
	closing.Wait()
	if !errors.Is(err, client.ErrClosed) {
		t.Fatalf("got %v", err)
	}
}

func TestAChangeSurvivesClosingEverythingInItsMiddle(t *testing.T) {
	long(t)
	t.Parallel()
	for _, step := range []string{"signing", "deciding"} {
		t.Run(step, func(t *testing.T) {
			t.Parallel()
			c := startChronicle(t, nil)
			c.write("before")
			plan := c.propose(c.replacement("s1", 5))
			ctx, cancel := context.WithCancel(bounded(t))
			defer cancel()
			for ctx.Err() == nil {
				err := c.operator(plan).Apply(ctx, plan, func(now string) {
					if strings.HasPrefix(now, step) {
						cancel()
					}
				})
				if !errors.Is(err, context.Canceled) && !errors.Is(err, client.ErrNoQuorum) {
					check(t, err)
				}
			}
			c.stopAll("s5")
			c.run().learn("s5")
			c.apply(plan)
			c.expectPartOf("s5", "s2")
		})
	}
}

func TestNewServersMayListEachOtherAsBootstrapPeers(t *testing.T) {
	t.Parallel()
	f := start(t, 1, nil)
	recruits := f.recruits(2, 3)
	for _, s := range recruits {
		settings := configs.Node{Listen: s.Addresses, Bootstrap: slices.Concat(f.cluster.Servers(), recruits)}
		check(t, configs.ReplaceFile(f.dir.Home(s.Name).NodePath(), settings.Encode(), 0o644))
	}
	f.change(configs.Change{Add: recruits})
	f.awaitServing("s3")
}

func TestAClustersFileNeverGoesBack(t *testing.T) {
	t.Parallel()
	f := start(t, 1, nil)
	first := f.cluster
	var later []*configs.Cluster
	for i, member := range []string{"s1", "s2"} {
		f.change(f.replacement(member, i+2))
		later = append(later, f.cluster)
	}
	path := filepath.Join(t.TempDir(), "cluster.toml")
	for range 30 {
		check(t, os.WriteFile(path, first.Encode(), 0o600))
		errs := make([]error, len(later))
		var updates sync.WaitGroup
		for i, cluster := range later {
			updates.Go(func() { errs[i] = configs.UpdateCluster(path, cluster) })
		}
		updates.Wait()
		saved, err := configs.LoadCluster(path)
		check(t, errors.Join(append(errs, err)...))
		if saved.Epoch() != 2 {
			t.Fatalf("the file is left in epoch %d", saved.Epoch())
		}
	}
}
