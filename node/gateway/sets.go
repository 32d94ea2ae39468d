package gateway

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"net/http"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

type recordsJSON struct {
	Records []client.RecordJSON `json:"records"`
	// Next is what to give as "after" for the next page, if there is one.
	Next client.ID `json:"next,omitzero"`
}

func (g *Gateway) records(w http.ResponseWriter, r *http.Request) error {
	options, err := readOptions(r)
	if text := r.URL.Query().Get("after"); err == nil && text != "" {
		var after client.ID
		after, err = client.ParseID(text)
		options = append(options, client.After(after))
	}
	if err != nil {
		return err
	}
	var page recordsJSON
	read := func(limit client.ReadOption) iter.Seq2[client.Record, error] {
		return g.client.Get(r.Context(), r.PathValue("name"), append(options, limit)...)
	}
	records, more, err := collect(r, read, func(r client.Record) (client.RecordJSON, int) {
		return r.JSON(), len(r.Data)
	})
	page.Records = records
	if more {
		page.Next = records[len(records)-1].ID
	}
	return reply(w, page, err)
}

func (g *Gateway) fetch(r *http.Request) (client.Record, error) {
	id, err := client.ParseID(r.PathValue("id"))
	options, optionsErr := readOptions(r)
	if err := cmp.Or(err, optionsErr); err != nil {
		return client.Record{}, err
	}
	return g.client.Fetch(r.Context(), r.PathValue("name"), id, options...)
}

func (g *Gateway) record(w http.ResponseWriter, r *http.Request) error {
	record, err := g.fetch(r)
	return reply(w, record.JSON(), err)
}

// raw is always a download: a record that is a page must never run as one of the gateway's.
func (g *Gateway) raw(w http.ResponseWriter, r *http.Request) error {
	record, err := g.fetch(r)
	if err == nil {
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Disposition", "attachment; filename="+record.ID.String())
		_, _ = w.Write(record.Data)
	}
	return err
}

type countJSON struct {
	Count uint64 `json:"count"`
}

func (g *Gateway) countRecords(w http.ResponseWriter, r *http.Request) error {
	options, err := readOptions(r)
	if err != nil {
		return err
	}
	var count uint64
	for _, err := range g.client.IDs(r.Context(), r.PathValue("name"), options...) {
		if err != nil {
			return err
		}
		count++
	}
	return reply(w, countJSON{count}, r.Context().Err())
}

type lookUpJSON struct {
	IDs     []client.ID `json:"ids"`
	Present []bool      `json:"present"`
}

func (g *Gateway) lookUp(w http.ResponseWriter, r *http.Request) error {
	options, optionsErr := readOptions(r)
	ids, err := readBatch(r, itemJSON.id)
	if err := cmp.Or(optionsErr, err); err != nil {
		return err
	}
	present, err := g.client.HasMany(r.Context(), r.PathValue("name"), ids, options...)
	return reply(w, lookUpJSON{ids, present}, err)
}

type writtenJSON struct {
	IDs []client.ID `json:"ids"`
	// Indexes is set for a ledger.
	Indexes []uint64 `json:"indexes,omitempty"`
}

func parseWrite(r *http.Request, body bodyReader) ([][]byte, client.WriteOption, error) {
	wait, err := client.ParseWait(cmp.Or(r.URL.Query().Get("wait"), "visible"))
	if err != nil {
		return nil, nil, err
	}
	records, err := body(r)
	return records, wait, err
}

func (g *Gateway) add(body bodyReader) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		records, wait, err := parseWrite(r, body)
		if err != nil {
			return err
		}
		ids, err := g.client.AddMany(r.Context(), r.PathValue("name"), records, wait)
		return reply(w, writtenJSON{IDs: ids}, err)
	}
}

func (g *Gateway) watch(w http.ResponseWriter, r *http.Request) error {
	set := r.PathValue("name")
	cursor := cmp.Or(r.Header.Get("Last-Event-ID"), r.URL.Query().Get("cursor"))
	details, err := optionIf(r, "details", client.WithDetails())
	caughtUp, caughtUpErr := optionIf(r, "caught_up", client.WithCaughtUp())
	if err := cmp.Or(err, caughtUpErr); err != nil {
		return err
	}
	check := func() error {
		name, err := protocols.ParseName(set)
		if err != nil {
			return badRequest("%v", err)
		}
		if err := g.checkCursor(r.Context(), name, cursor); err != nil {
			return err
		}
		_, err = g.client.Has(r.Context(), set, client.ID{}, client.Eventual())
		return err
	}
	arrivals := g.client.Watch(r.Context(), set, cursor, client.WithDeals(), details, caughtUp)
	return g.stream(w, r, check, events(arrivals, func(a client.Arrival) event {
		if a.CaughtUp {
			return newEvent("caught-up", a.Cursor(), caughtUpJSON{a.Cursor()})
		}
		record := a.JSON()
		return newEvent("", record.Cursor, record)
	}))
}

func (g *Gateway) checkCursor(ctx context.Context, set protocols.Name, cursor string) error {
	if cursor == "" {
		return nil
	}
	return g.inLatestEpoch(ctx, func(cluster *configs.Cluster) error {
		_, _, err := gset.ParseCursor(cluster.Committee(), set, cursor)
		if err != nil && !errors.Is(err, gset.ErrLaterEpoch) {
			return badRequest("%v", err)
		}
		return err
	})
}

type caughtUpJSON struct {
	Cursor string `json:"cursor"`
}
