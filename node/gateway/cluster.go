package gateway

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"net/http"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

// statusTimeout keeps servers that are silent from holding up a page or a probe.
const statusTimeout = 2 * time.Second

type statusJSON struct {
	Cluster identity.ClusterID    `json:"cluster"`
	Key     identity.PublicKey    `json:"key"`
	F       int                   `json:"f"`
	Quorum  int                   `json:"quorum"`
	Healthy bool                  `json:"healthy"`
	Servers []client.ServerStatus `json:"servers"`
}

func (g *Gateway) status(w http.ResponseWriter, r *http.Request) error {
	committee := g.client.Cluster().Committee()
	ctx, cancel := context.WithTimeout(r.Context(), statusTimeout)
	defer cancel()
	servers, err := g.client.Status(ctx)
	return reply(w, statusJSON{committee.ID(), g.client.Key(), committee.F(), committee.Quorum(), err == nil, servers},
		nil)
}

type objectsJSON struct {
	Objects []client.Object `json:"objects"`
}

func (g *Gateway) objects(w http.ResponseWriter, r *http.Request) error {
	all := objectsJSON{[]client.Object{}}
	for object, err := range g.client.List(r.Context()) {
		if err != nil {
			return err
		}
		all.Objects = append(all.Objects, object)
	}
	return reply(w, all, nil)
}

type dealsJSON struct {
	Deals []client.DealStatus `json:"deals"`
	// Next is what to give as "after" for the next page, if there is one.
	Next client.DealID `json:"next,omitzero"`
}

func (g *Gateway) deals(w http.ResponseWriter, r *http.Request) error {
	var options []client.ReadOption
	if text := r.URL.Query().Get("after"); text != "" {
		var after client.DealID
		if err := after.UnmarshalText([]byte(text)); err != nil {
			return badRequest("%v", err)
		}
		options = append(options, client.After(client.ID(after)))
	}
	read := func(limit client.ReadOption) iter.Seq2[client.DealStatus, error] {
		return g.client.Deals(r.Context(), append(options, limit)...)
	}
	deals, more, err := collect(r, read, func(s client.DealStatus) (client.DealStatus, int) { return s, 0 })
	page := dealsJSON{Deals: deals}
	if more {
		page.Next = deals[len(deals)-1].ID
	}
	return reply(w, page, err)
}

// readText reads a body that is a text file, however that was saved.
func readText(r *http.Request) ([]byte, error) {
	body, err := readBody(r, maxBody)
	if err != nil {
		return nil, err
	}
	text := configs.TextReader(bytes.NewReader(body))
	defer text.Close()
	body, err = io.ReadAll(text)
	if err != nil {
		return nil, badRequest("%v", err)
	}
	return body, nil
}

func readDeal(r *http.Request) (*client.Deal, error) {
	text, err := readText(r)
	if err != nil {
		return nil, err
	}
	d, err := configs.ParseDeal(text, func(string) ([]byte, error) {
		return nil, errors.New("the gateway reads no files, so record_file cannot be used")
	})
	if err != nil {
		return nil, badRequest("%v", err)
	}
	return d, nil
}

func (g *Gateway) dealStatus(w http.ResponseWriter, r *http.Request) error {
	d, err := readDeal(r)
	if err != nil {
		return err
	}
	status, err := g.client.DealStatus(r.Context(), d)
	return reply(w, status, err)
}

func (g *Gateway) accept(w http.ResponseWriter, r *http.Request) error {
	d, err := readDeal(r)
	if err == nil {
		err = g.client.Accept(r.Context(), d)
	}
	if err != nil {
		return err
	}
	status, err := g.client.DealStatus(r.Context(), d)
	return reply(w, status, err)
}
