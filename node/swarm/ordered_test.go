package swarm

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/lying"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
)

// appendOnce appends with a token, and checks that each record stands at the index that it was given.
func (f *fixture) appendOnce(l *client.Ledger, token string, texts []string) {
	f.t.Helper()
	indexes, err := l.AppendMany(f.t.Context(), bytesOf(texts), client.Once(token))
	check(f.t, err)
	var entries []string
	for entry, err := range l.Get(f.t.Context(), 1) {
		check(f.t, err)
		entries = append(entries, string(entry.Data))
	}
	for i, text := range texts {
		if len(indexes) != len(texts) || entries[indexes[i]-1] != text {
			f.t.Fatalf("record %d of %d is not at its index", i+1, len(texts))
		}
	}
}

func TestARetryResumesHoweverTheRecordsWereGrouped(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, liars{"s3": liar.Equivocate}).run()
	const full = protocols.MaxRequestRecords
	large := numbered(strings.Repeat("x", 300<<10), 9)
	for name, c := range map[string]struct {
		texts []string
		cuts  []int
	}{
		"few":   {numbered("r", 9), []int{3, 5, 2, 5, 1, 9, 7, 9}},
		"alike": {slices.Repeat([]string{"same"}, 6), []int{2, 6, 4}},
		"many":  {numbered("r", 2*full+5), []int{full - 1, full, full + 2, 2*full + 5, 3}},
		"large": {large, []int{2, 4, 3, 8, 9}},
	} {
		l := f.client.OrderedLedger(name)
		var want []string
		appended := 0
		for _, cut := range c.cuts {
			f.appendOnce(l, "token", c.texts[:cut])
			_, err := l.Append(t.Context(), []byte("another writer's"))
			check(t, err)
			want = append(want, c.texts[appended:max(cut, appended)]...)
			want = append(want, "another writer's")
			appended = max(cut, appended)
		}
		f.expectLedger(l, want...)
	}
}

func TestOtherRecordsOrAnotherTokenMakeANewAppend(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	l := f.client.OrderedLedger("l")
	f.appendOnce(l, "token", []string{"1", "2", "3"})
	f.appendOnce(l, "token", []string{"1", "2", "9"})
	f.appendOnce(l, "token", []string{"1", "2", "9", "10"})
	f.appendOnce(l, "token", []string{"7"})
	f.appendOnce(l, "other", []string{"1"})
	f.expectLedger(l, "1", "2", "3", "1", "2", "9", "10", "7", "1")
}

func TestAttemptsThatRaceAppendEachRecordOnce(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	l := f.client.OrderedLedger("l")
	texts := numbered("r", 12)
	var attempts sync.WaitGroup
	for cut := 1; cut <= len(texts); cut++ {
		attempts.Go(func() {
			if _, err := l.AppendMany(t.Context(), bytesOf(texts[:cut]), client.Once("token")); err != nil {
				t.Error(err)
			}
		})
	}
	attempts.Wait()
	f.expectLedger(l, texts...)
}

func TestOrderingGoesOnUnderEveryLyingLeader(t *testing.T) {
	long(t)
	t.Parallel()
	for _, mode := range liar.Modes() {
		t.Run(string(mode), func(t *testing.T) {
			f := lay(t, Layout{Servers: 4, Ordered: true}, nil)
			f.hooks[f.cluster.Server(identity.Member(0)).Name].Wrap = lying.Wrap(mode)
			f.run()
			l := f.client.OrderedLedger("l")
			texts := numbered("r", 20)
			for _, text := range texts {
				_, err := l.Append(t.Context(), []byte(text))
				check(t, err)
			}
			f.expectLedger(l, texts...)
		})
	}
}

func TestAServerWhoseOrderingIsStuckIsNotReadyAndHoldsNoSetUp(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil)
	var stuck atomic.Bool
	freed := make(chan struct{})
	free := sync.OnceFunc(func() { close(freed) })
	defer free()
	ordered := f.dir.Home("s1").OrderedPath()
	f.hooks["s1"].Disk = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if stuck.Load() && isSync(op) && strings.HasPrefix(op.Path, ordered) {
			<-freed
		}
		return nil
	}))
	f.run()
	ready := func() bool { return f.nodes["s1"].Ready() == nil }
	eventually(t, "s1 to be ready", ready)

	stuck.Store(true)
	_, err := f.client.OrderedLedger("l").Append(t.Context(), []byte("x"))
	check(t, err)
	eventually(t, "s1 not to be ready", func() bool { return !ready() })
	statuses, err := f.client.Status(t.Context())
	check(t, err)
	if s1, s2 := statuses[0], statuses[1]; s1.Height != 0 || s2.Height != 1 ||
		!strings.Contains(s1.Problem, "its disk") {
		t.Errorf("the statuses are %+v and %+v", s1, s2)
	}
	f.add("s", "y")
	f.awaitHolds("s1", "s", 1)

	free()
	eventually(t, "s1 to be ready again", ready)
}
