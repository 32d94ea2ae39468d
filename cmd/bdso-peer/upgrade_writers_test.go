//go:build unix

package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
)

// A writeKind says what a writer writes to.
type writeKind string

const (
	setWrite     writeKind = "set"
	ledgerWrite  writeKind = "ledger"
	orderedWrite writeKind = "ordered"
)

// Both versions write to this set and this ordered ledger. Each has a single-writer ledger of its own name.
const (
	writersSet     = "events"
	writersOrdered = "log"
)

// A writer runs one version's command line again and again, each time with a new record.
type writer struct {
	version version
	// reader is the other version.
	reader version
	kind   writeKind
	writes atomic.Int64
	// stop makes the write under way the last.
	stop atomic.Bool
	// done is closed when the writer has stopped or failed. Only then may acknowledged and err be read.
	done chan struct{}
	// acknowledged has what the command printed for each record.
	acknowledged map[string]string
	err          error
}

func (w *writer) String() string { return w.version.name + "-" + string(w.kind) }

func (w *writer) run() {
	defer close(w.done)
	for !w.stop.Load() {
		record := fmt.Sprint(w, "-", w.writes.Load())
		r := w.write(record)
		if r.code != exitDone {
			w.err = fmt.Errorf("writing %s: exit %d: %s", record, r.code, r.stderr)
			return
		}
		if w.kind == setWrite && w.reader.run("has", writersSet, record).code != exitDone {
			w.err = fmt.Errorf("the %s client does not find %s, whose add has finished", w.reader.name, record)
			return
		}
		w.acknowledged[record] = strings.TrimSpace(r.stdout)
		w.writes.Add(1)
	}
}

// write gives a set or a single-writer ledger one try, since three servers are always up.
func (w *writer) write(record string) result {
	v := w.version
	switch w.kind {
	case setWrite:
		return v.run("add", writersSet, record)
	case ledgerWrite:
		return v.run("ledger", "append", v.name, record)
	}
	for {
		// The short timeout makes a pause end in exit 3, so that the token is put to use.
		r := v.run("ledger", "append", "--ordered", writersOrdered, record, "--retry", record, "--timeout", "1s")
		if r.code != exitNoQuorum || v.t.Context().Err() != nil {
			return r
		}
	}
}

// stopped reports whether the writer has stopped, and fails the test if that was for an error.
func (w *writer) stopped() bool {
	select {
	case <-w.done:
		check(w.version.t, w.err)
		return true
	default:
		return false
	}
}

func (u *upgrade) startWriters() {
	for i, v := range u.versions() {
		for _, kind := range []writeKind{setWrite, ledgerWrite, orderedWrite} {
			u.startWriter(v, u.versions()[1-i], kind)
		}
	}
}

func (u *upgrade) startWriter(v, reader version, kind writeKind) {
	w := &writer{version: v, reader: reader, kind: kind, done: make(chan struct{}), acknowledged: map[string]string{}}
	u.writers = append(u.writers, w)
	go w.run()
	u.t.Cleanup(func() {
		w.stop.Store(true)
		<-w.done
	})
}

// awaitWrites waits until each writer of those kinds has finished writes that it began after this call.
func (u *upgrade) awaitWrites(kinds ...writeKind) {
	u.t.Helper()
	const further = 5
	goals := map[*writer]int64{}
	for _, w := range u.writers {
		if slices.Contains(kinds, w.kind) {
			goals[w] = w.writes.Load() + further
		}
	}
	for w, goal := range goals {
		eventually(u.t, fmt.Sprint("writes by ", w), func() bool { return w.stopped() || w.writes.Load() >= goal })
	}
}

// stopWriters lets each finish its write, so that all that was sent is acknowledged.
func (u *upgrade) stopWriters() {
	u.t.Helper()
	for _, w := range u.writers {
		w.stop.Store(true)
	}
	for _, w := range u.writers {
		eventually(u.t, fmt.Sprint("the last write by ", w), w.stopped)
		u.t.Logf("%s made %d writes", w, w.writes.Load())
	}
}

// acknowledged returns what the stopped writers of one kind were told, together.
func (u *upgrade) acknowledged(kind writeKind) map[string]string {
	all := map[string]string{}
	for _, w := range u.writers {
		if w.kind == kind {
			maps.Copy(all, w.acknowledged)
		}
	}
	return all
}

// added returns all the records that the writers' set must hold.
func (u *upgrade) added() []string {
	return slices.AppendSeq(slices.Clone(firstRecords), maps.Keys(u.acknowledged(setWrite)))
}

// expectWrites checks that both clients read every acknowledged write, once and in its place, and no other.
func (u *upgrade) expectWrites() {
	u.t.Helper()
	for _, reader := range u.versions() {
		reader.expectSet(writersSet, u.added())
		reader.expectLedger(u.acknowledged(orderedWrite), "--ordered", writersOrdered)
		for _, w := range u.writers {
			if w.kind == ledgerWrite {
				reader.expectLedger(w.acknowledged, w.version.name)
			}
		}
	}
}

func (v version) expectLedger(acknowledged map[string]string, ledger ...string) {
	v.t.Helper()
	entries := splitLines(v.must(append([]string{"ledger", "get"}, ledger...)...))
	expectEntries(v.t, entries, acknowledged)
	if len(entries) != len(acknowledged) {
		v.t.Fatalf("the %s client reads %d entries of %v, want %d", v.name, len(entries), ledger, len(acknowledged))
	}
}
