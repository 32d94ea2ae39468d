package client

import (
	"context"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
)

// appendAhead appends a record to the client's own ledger without first asking where that ends, which would take three
// more round trips. It does so only if its last append finished firmly, and the key has not been seen in use elsewhere.
// It returns 0 if the record is still to be appended.
func (l *Ledger) appendAhead(ctx context.Context, record []byte) (index uint64, _ error) {
	o, err := l.openJournal(ctx)
	if err != nil {
		return 0, err
	}
	defer o.journal.Release()
	previous, isKnown := o.journal.KnownEnd()
	if !isKnown {
		return 0, nil
	}
	o.head = previous
	signed, err := o.sign([][]byte{record})
	if err != nil {
		return 0, err
	}
	request := signed.Request()
	op, err := l.client.beginWrite(request, gset.WaitVisible)(ctx)
	if err != nil && !errors.Is(err, ErrConflict) {
		return 0, o.explain(ctx, err)
	}
	o.journal.ForgetBefore(request)
	if op.IsFirm() { // So no correct server had another append for that index.
		o.journal.NoteFirm(request)
		return request.First, nil
	}
	hasPlace, err := o.holdsItsPlace(ctx, previous, request)
	if err != nil {
		return 0, o.explain(ctx, err)
	}
	if !hasPlace {
		o.journal.NoteShared()
		return 0, nil
	}
	return request.First, nil
}

// holdsItsPlace reports whether a request is what put an entry in the ledger. An append from another home may have
// been there first, even with the same record.
func (o *owner) holdsItsPlace(ctx context.Context, previous ledger.Head, request *protocols.Request) (bool, error) {
	if err := o.finishPending(ctx); err != nil {
		return false, err
	}
	entry := ledger.RunOf(request).Head()
	if o.head.Length < entry.Length {
		return false, nil
	}
	mark, err := o.mark(ctx, entry.Length)
	if err != nil || mark.Head != entry {
		return false, err
	}
	search, err := askAll(ctx, o.client, func(committee *identity.Committee) *twinSearch {
		return &twinSearch{Signed: o.in(committee).Successor(previous, committee.Quorum()), own: request, entry: entry}
	})
	return !search.found, err
}

// A twinSearch looks for another request of the owner's that has the very same entry as its own.
type twinSearch struct {
	*ledger.Signed
	own   *protocols.Request
	entry ledger.Head
	found bool
}

func (s *twinSearch) Hear(from identity.Member, reply *pb.Reply) error {
	if err := s.Signed.Hear(from, reply); err != nil { // It checks the signatures.
		return err
	}
	for _, data := range reply.GetSigned().GetRequests() {
		other, err := protocols.ParseRequest(data)
		if err != nil {
			return err
		}
		run := ledger.RunOf(other)
		hasEntry := run.Covers(s.entry.Length) && run.Hash(s.entry.Length) == s.entry.Hash
		if hasEntry && other.Digest != s.own.Digest {
			s.found = true
		}
	}
	return nil
}
