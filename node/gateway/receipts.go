package gateway

import (
	"cmp"
	"net/http"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
)

func (g *Gateway) recordReceipt(w http.ResponseWriter, r *http.Request) error {
	id, err := client.ParseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	return g.sendReceipt(w, r, func() (*client.Receipt, error) {
		return g.client.Receipt(r.Context(), r.PathValue("name"), id)
	})
}

func (g *Gateway) entryReceipt(w http.ResponseWriter, r *http.Request) error {
	l, err := g.ledger(r)
	index, indexErr := number("the index", r.PathValue("index"), 1, protocols.MaxIndex)
	if err := cmp.Or(err, indexErr); err != nil {
		return err
	}
	return g.sendReceipt(w, r, func() (*client.Receipt, error) { return l.Receipt(r.Context(), index) })
}

func (g *Gateway) sendReceipt(w http.ResponseWriter, r *http.Request, getPlain func() (*client.Receipt, error)) error {
	wantsDetails, err := isOn(r, "details")
	if err != nil {
		return err
	}
	plain, err := getPlain()
	if err != nil || !wantsDetails {
		return reply(w, plain, err)
	}
	detailed, err := g.client.DetailedReceipts(r.Context(), plain)
	if err != nil {
		return err
	}
	return reply(w, detailed[0], nil)
}

func (g *Gateway) absence(w http.ResponseWriter, r *http.Request) error {
	id, err := client.ParseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	proof, err := g.client.ProveAbsent(r.Context(), r.PathValue("name"), id)
	return reply(w, proof, err)
}
