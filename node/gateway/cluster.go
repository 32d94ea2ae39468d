package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"net/http"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// statusTimeout keeps servers that are silent from holding up a page or a probe.
const statusTimeout = 2 * time.Second

var errNoSuchEpoch = badRequest("it names an epoch that the cluster has not reached")

type statusJSON struct {
	Cluster identity.ClusterID    `json:"cluster"`
	Epoch   identity.Epoch        `json:"epoch"`
	Key     identity.PublicKey    `json:"key"`
	F       int                   `json:"f"`
	Quorum  int                   `json:"quorum"`
	Healthy bool                  `json:"healthy"`
	Servers []client.ServerStatus `json:"servers"`
}

func (g *Gateway) status(w http.ResponseWriter, r *http.Request) error {
	ctx, cancel := context.WithTimeout(r.Context(), statusTimeout)
	defer cancel()
	servers, err := g.client.Status(ctx)
	committee := g.client.Cluster().Committee().At(servers[0].Epoch) // The client may have gone on since.
	return reply(w, statusJSON{
		Cluster: committee.ID(), Epoch: committee.Epoch(), Key: g.client.Key(), F: committee.F(),
		Quorum: committee.Quorum(), Healthy: err == nil, Servers: servers,
	}, nil)
}

// inLatestEpoch runs a check on something that names an epoch. If that is later than the client knows of, it asks the
// servers, and runs the check again. If it is later still, the error is the servers' or [errNoSuchEpoch].
func (g *Gateway) inLatestEpoch(ctx context.Context, check func(*configs.Cluster) error) error {
	isLater := func(err error) bool {
		return errors.Is(err, receipt.ErrLaterEpoch) || errors.Is(err, gset.ErrLaterEpoch)
	}
	if err := check(g.client.Cluster()); !isLater(err) {
		return err
	}
	cluster, updateErr := g.client.Update(ctx)
	if err := check(cluster); !isLater(err) {
		return err
	}
	return cmp.Or(updateErr, error(errNoSuchEpoch))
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
