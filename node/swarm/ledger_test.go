package swarm

import (
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/liar"
)

func (f *fixture) expectLedger(l *client.Ledger, want ...string) {
	f.t.Helper()
	var got []string
	for entry, err := range l.Get(f.t.Context(), 1) {
		check(f.t, err)
		if entry.Index != uint64(len(got)+1) {
			f.t.Fatalf("entry %d has the index %d", len(got)+1, entry.Index)
		}
		got = append(got, string(entry.Data))
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the ledger has %d entries, and not the %d expected", len(got), len(want))
	}
}

// offer has servers endorse an entry of the client's ledger "l", behind the client's back.
func (f *fixture) offer(after ledger.Head, text string, servers ...string) {
	f.t.Helper()
	header := protocols.Header{Kind: protocols.KindAppend, Name: "l", First: after.Length + 1, Previous: after.Hash}
	r, err := protocols.SignRequest(f.key("client"), f.cluster.ID(), header, bytesOf([]string{text}))
	check(f.t, err)
	for _, name := range servers {
		eventually(f.t, name+" to accept", func() bool { return f.dir.Offer(f.t.Context(), name, r.Request()) == nil })
	}
}

func TestLedgersOfBothKindsAreRightUnderEveryLie(t *testing.T) {
	long(t)
	t.Parallel()
	for _, mode := range liar.Modes() {
		t.Run(string(mode), func(t *testing.T) {
			f := lay(t, Layout{Servers: 4, Ordered: true}, liars{"s2": mode}).run()
			big := strings.Repeat("x", client.MaxRecordSize)
			texts := slices.Concat(numbered("r", 5000), []string{big, "", big, "same", "same"})
			for _, l := range []*client.Ledger{f.client.Ledger("l"), f.client.OrderedLedger("l")} {
				indexes, err := l.AppendMany(t.Context(), bytesOf(texts))
				check(t, err)
				if indexes[len(texts)-1] != uint64(len(texts)) {
					t.Errorf("the last entry was given the index %d", indexes[len(texts)-1])
				}
				f.expectLedger(l, texts...)
				r, err := l.Receipt(t.Context(), 7)
				check(t, err)
				if r.Verify(f.cluster.Committee()) != nil || r.Record != client.IDOf([]byte(texts[6])) {
					t.Errorf("the receipt is %v", r)
				}
			}
		})
	}
}

func TestAnOwnerOnANewMachineFinishesWhatIsPendingOnTheServers(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	_, err := f.client.Ledger("l").Append(t.Context(), []byte("one"))
	check(t, err)
	f.offer(ledger.Head{}.Next(client.IDOf([]byte("one"))), "pending", "s1")
	check(t, f.Stop("s4"))
	var warnings []string
	laptop := f.connect(f.key("client"), client.WithWarnings(func(w string) { warnings = append(warnings, w) }))
	if index, err := laptop.Ledger("l").Append(t.Context(), []byte("new")); err != nil || index != 3 {
		t.Fatalf("got %d, %v", index, err)
	}
	f.expectLedger(f.client.Ledger("l"), "one", "pending", "new")
	if !strings.Contains(strings.Join(warnings, "\n"), "no answer from s4") {
		t.Errorf("the warnings are %q", warnings)
	}
}

func TestAJournalledEntryThatReachedNoServerIsFinishedNotContradicted(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	journal := client.WithJournal(t.TempDir())
	first := f.connect(f.key("client"), journal, client.WithTimeout(5*time.Second))
	records := make(chan []byte, 1)
	records <- []byte("one")
	err := first.Ledger("l").Import(t.Context(), records, func(uint64, []client.ID) error {
		records <- []byte("journalled")
		return f.Close()
	})
	if !errors.Is(err, client.ErrNoQuorum) {
		t.Fatalf("got %v", err)
	}
	_, err = f.run().connect(f.key("client"), journal).Ledger("l").Append(t.Context(), []byte("three"))
	check(t, err)
	f.expectLedger(f.client.Ledger("l"), "one", "journalled", "three")
}

func TestAnOrderedLedgerSurvivesAWipeAndNeedsAccess(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, liars{"s4": liar.Forge}).run()
	l := f.client.OrderedLedger("l")
	texts := numbered("r", 300)
	for _, text := range texts {
		_, err := l.Append(t.Context(), []byte(text))
		check(t, err)
	}
	// The liar admits a stranger's request, which is one admission too few.
	stranger := identity.GenerateKey()
	r, err := protocols.SignRequest(stranger, f.cluster.ID(), protocols.Header{Kind: protocols.KindOrder, Name: "l"},
		bytesOf([]string{"intruder"}))
	check(t, err)
	check(t, f.directAs(stranger, "s4", transport.WriteProtocol).Send(r.Request().Bytes))
	if _, err := f.connect(stranger).OrderedLedger("l").Append(t.Context(), []byte("intruder")); !errors.Is(err,
		client.ErrDenied) {
		t.Errorf("got %v", err)
	}
	f.wipe("s1")
	f.run("s1").expectLedger(l, texts...) // The liar's lengths are wrong, so this needs s1.
	f.awaitRecovered("s1")
	check(t, f.Stop("s4"))
	_, err = l.Append(t.Context(), []byte("last"))
	check(t, err)
	f.expectLedger(l, append(texts, "last")...)
}

func TestSetsAndOwnLedgersWorkWhileConsensusIsStalled(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil)
	for _, name := range []string{"s1", "s2"} { // Two servers are too many to do without.
		check(t, os.WriteFile(f.dir.Home(name).ClusterPath(), f.cluster.WithOrdered(false).Encode(), 0o600))
	}
	f.run().add("s", "x")
	_, err := f.client.Ledger("l").Append(t.Context(), []byte("x"))
	check(t, err)
	_, err = f.client.OrderedLedger("l").Append(t.Context(), []byte("x"))
	if !errors.Is(err, client.ErrRefused) {
		t.Errorf("got %v", err)
	}
}

func TestClustersThatTolerateNoFaultHaveOrderedLedgers(t *testing.T) {
	t.Parallel()
	for n := 1; n <= 3; n++ {
		f := lay(t, Layout{Servers: n, Ordered: true}, nil).run()
		_, err := f.client.OrderedLedger("l").Append(t.Context(), []byte("x"))
		check(t, err)
		f.expectLedger(f.client.OrderedLedger("l"), "x")
	}
}

func TestAReceiptFromALargeImportIsSmallAndShowsNoOtherRecord(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	ids, err := f.client.AddMany(t.Context(), "s", bytesOf(numbered("r", 20_000)))
	check(t, err)
	r, err := f.client.Receipt(t.Context(), "s", ids[12_345])
	check(t, err)
	if text, _ := json.Marshal(r); len(text) > 1000 || strings.Count(string(text), "bafkrei") != 1 ||
		r.Verify(f.cluster.Committee()) != nil {
		t.Errorf("the receipt is %s", text)
	}
}
