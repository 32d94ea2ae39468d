package gateway

import (
	"cmp"
	"iter"
	"net/http"
	"strconv"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
)

// ledger returns the ledger in the path, which is an ordered one if the path has no owner.
func (g *Gateway) ledger(r *http.Request) (*client.Ledger, error) {
	name := r.PathValue("name")
	switch text := r.PathValue("owner"); text {
	case "":
		return g.client.OrderedLedger(name), nil
	case "me":
		return g.client.Ledger(name), nil
	default:
		owner, err := identity.ParsePublicKey(text)
		if err != nil {
			return nil, badRequest("the owner must be a peer ID, or me")
		}
		return g.client.LedgerOf(owner, name), nil
	}
}

type entriesJSON struct {
	Entries []client.RecordJSON `json:"entries"`
	// Next is what to give as "from" for the next page, if there is one.
	Next uint64 `json:"next,omitzero"`
	// Frozen is set on the last page of a ledger whose owner has signed two next entries.
	Frozen bool `json:"frozen,omitempty"`
}

func (g *Gateway) entries(w http.ResponseWriter, r *http.Request) error {
	l, err := g.ledger(r)
	from, fromErr := number("from", r.URL.Query().Get("from"), 1, protocols.MaxIndex)
	options, optionsErr := readOptions(r)
	if err := cmp.Or(err, fromErr, optionsErr); err != nil {
		return err
	}
	read := func(limit client.ReadOption) iter.Seq2[client.Entry, error] {
		return l.Get(r.Context(), from, append(options, limit)...)
	}
	entries, more, err := collect(r, read, func(e client.Entry) (client.RecordJSON, int) {
		return e.JSON(), len(e.Data)
	})
	page := entriesJSON{Entries: entries}
	if more {
		page.Next = from + uint64(len(entries))
	} else if err == nil {
		var conflict *client.Conflict
		conflict, err = l.Frozen(r.Context())
		page.Frozen = conflict != nil
	}
	return reply(w, page, err)
}

func (g *Gateway) append(body bodyReader) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		l, err := g.ledger(r)
		records, wait, writeErr := parseWrite(r, body)
		if err := cmp.Or(err, writeErr); err != nil {
			return err
		}
		var written writtenJSON
		for _, record := range records {
			written.IDs = append(written.IDs, client.IDOf(record))
		}
		written.Indexes, err = l.AppendMany(r.Context(), records, wait, client.Once(r.Header.Get("Idempotency-Key")))
		return reply(w, written, err)
	}
}

func (g *Gateway) countEntries(w http.ResponseWriter, r *http.Request) error {
	l, err := g.ledger(r)
	options, optionsErr := readOptions(r)
	if err := cmp.Or(err, optionsErr); err != nil {
		return err
	}
	length, err := l.Length(r.Context(), options...)
	return reply(w, countJSON{length}, err)
}

func (g *Gateway) follow(w http.ResponseWriter, r *http.Request) error {
	l, err := g.ledger(r)
	from, fromErr := number("from", r.URL.Query().Get("from"), 1, protocols.MaxIndex)
	last, lastErr := number("Last-Event-ID", r.Header.Get("Last-Event-ID"), from-1, protocols.MaxIndex)
	options, optionsErr := readOptions(r)
	if err := cmp.Or(err, fromErr, lastErr, optionsErr); err != nil {
		return err
	}
	check := func() error {
		_, err := l.Length(r.Context(), client.Eventual())
		return err
	}
	return g.stream(w, r, check, events(l.Follow(r.Context(), last+1, options...), func(e client.Entry) event {
		return newEvent("", strconv.FormatUint(e.Index, 10), e.JSON())
	}))
}
