package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bdso-project/bdso/node/client/internal/journal"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// stragglerGrace is how long an owner with no journal waits for the last servers.
const stragglerGrace = time.Second

// An owner is a client's turn at appending to its own ledger.
type owner struct {
	*Ledger
	journal *journal.Journal
	// head is the last entry signed, and finished counts those that an earlier append
	// had left pending.
	head     ledger.Head
	finished uint64
}

// Resume finishes the entries of the client's own ledger that an interrupted append left
// pending, in the journal or on the servers, and returns the ledger's length. Every append
// does the same first.
func (l *Ledger) Resume(ctx context.Context) (length uint64, err error) {
	if l.err == nil && l.ordered() {
		return 0, invalid(errors.New("an ordered ledger has nothing to resume"))
	}
	o, err := l.takeTurn(ctx)
	if err != nil {
		return 0, err
	}
	o.journal.Release()
	return o.head.Length, nil
}

func (l *Ledger) importOwn(ctx context.Context, p pipeline, records <-chan []byte, wait gset.Wait) error {
	o, err := l.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer o.journal.Release()
	if o.finished > 0 {
		l.client.warn(fmt.Sprintf("an earlier append to %s was cut short, and has now been finished up to entry %d",
			l.object.Name, o.head.Length))
	}
	report := p.done
	p.depth = pipelineDepth
	p.requestBytes = requestBytes
	p.sign = o.sign
	p.write = func(r *protocols.Request) pendingWrite {
		finish := l.client.beginWrite(r, wait)
		return func(ctx context.Context) (uint64, error) {
			op, err := finish(ctx)
			if op.IsFirm() {
				o.journal.NoteFirm(r)
			}
			return r.First, err
		}
	}
	p.done = func(r *protocols.Request, first uint64) error {
		o.journal.ForgetBefore(r)
		return report(r, first)
	}
	return o.explain(ctx, p.run(ctx, records))
}

// sign journals a request before anyone can see it.
func (o *owner) sign(records [][]byte) (protocols.VerifiedRequest, error) {
	header := protocols.Header{
		Kind: protocols.KindAppend, Name: o.object.Name, First: o.head.Length + 1, Previous: o.head.Hash,
	}
	r, err := o.client.sign(header, records)
	if err != nil {
		return r, err
	}
	o.head = ledger.RunOf(r.Request()).Head()
	return r, o.journal.Save(r)
}

// explain turns a stall into a conflict, if that is what caused it.
func (o *owner) explain(ctx context.Context, err error) error {
	if failure, ok := errors.AsType[*ClusterError](err); ok && failure.conflicted {
		if conflict, _ := o.Frozen(ctx); conflict != nil {
			return frozenError(conflict.Entries[0].Index)
		}
	}
	return err
}

func frozenError(index uint64) error {
	return fmt.Errorf("%w: the ledger is frozen, as this key has signed two entries for index %d", ErrConflict, index)
}

// openJournal begins a turn, which the caller must end by releasing the journal.
func (l *Ledger) openJournal(ctx context.Context) (*owner, error) {
	if l.err != nil {
		return nil, l.err
	}
	if owner := l.object.Owner; owner != l.client.Key() {
		return nil, fmt.Errorf("%w: only its owner, %s, can append to that ledger", ErrRefused, owner)
	}
	name := l.object.Name
	waiting := func() { l.client.warn(fmt.Sprintf("waiting for another command that is appending to %s", name)) }
	j, err := l.client.journals.Open(ctx, name, waiting)
	if err != nil {
		return nil, err
	}
	return &owner{Ledger: l, journal: j}, nil
}

// takeTurn locks the journal, and finds the ledger's end with nothing left pending.
func (l *Ledger) takeTurn(ctx context.Context) (*owner, error) {
	o, err := l.openJournal(ctx)
	if err != nil {
		return nil, err
	}
	if err := o.explain(ctx, o.finishPending(ctx)); err != nil {
		o.journal.Release()
		return nil, err
	}
	return o, nil
}

func (o *owner) finishPending(ctx context.Context) (err error) {
	for looks := 1; ; {
		o.head, err = o.Ledger.head(ctx)
		if err != nil {
			return err
		}
		pending, err := o.successors(ctx)
		switch {
		case err != nil:
			return err
		case len(pending) == 0:
			return o.journal.Settle(o.head)
		case len(pending) == 1:
			r := pending[0].Request()
			if _, err := o.client.write(r, gset.WaitVisible)(ctx); err != nil {
				return err
			}
			o.finished += ledger.RunOf(r).Last() - o.head.Length
		case looks == conflictLooks:
			return frozenError(o.head.Length + 1)
		default:
			looks++
			sleep(ctx, conflictPause)
		}
	}
}

// successors returns what this key has signed to follow the head. If the journal does not
// reach that far, the key has been used elsewhere, and any one server may hold an entry.
func (o *owner) successors(ctx context.Context) (signed []protocols.VerifiedRequest, err error) {
	err = o.client.inEpoch(func(v *view) error {
		signed, err = o.successorsIn(ctx, v)
		return err
	})
	return signed, err
}

func (o *owner) successorsIn(ctx context.Context, v *view) ([]protocols.VerifiedRequest, error) {
	signed := o.in(v.committee).Successor(o.head, v.committee.Quorum())
	p := v.askAll()
	for _, r := range o.journal.Requests() {
		signed.Note(r)
	}
	blind := o.journal.Reach() < max(o.head.Length, 1)
	if blind {
		p.Grace = stragglerGrace
	}
	if _, err := v.run(ctx, p, signed); err != nil {
		return nil, err
	}
	var silent []string
	for m := range (v.committee.All() &^ signed.Heard).Members() {
		silent = append(silent, v.cluster.Server(m).Name)
	}
	if blind && len(signed.Requests) == 0 && o.head.Length > 0 && len(silent) > 0 {
		slices.Sort(silent)
		o.client.warn(fmt.Sprintf("resuming %s after entry %d with no journal of it, and no answer from %s: "+
			"if an append from elsewhere got only that far, the ledger may freeze",
			o.object.Name, o.head.Length, strings.Join(silent, ", ")))
	}
	return signed.Requests, nil
}
