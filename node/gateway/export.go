package gateway

import (
	"net/http"
	"strings"

	"github.com/bdso-project/bdso/node/client"
)

func (g *Gateway) export(w http.ResponseWriter, r *http.Request) error {
	names := listed(r)
	for i, name := range names {
		if own, isOwn := strings.CutPrefix(name, "me/"); isOwn {
			names[i] = g.client.Key().String() + "/" + own
		}
	}
	out := &download{w: w, isHead: r.Method == http.MethodHead}
	_, err := g.client.Export(r.Context(), out, client.ExportOptions{Names: names})
	if !out.hasBegun {
		return err
	}
	if err != nil && !out.isHead {
		panic(http.ErrAbortHandler) // The status has gone, and a proper end would pass part of a file for all of it.
	}
	return nil
}

// A download leaves the status open until its first byte.
type download struct {
	w                http.ResponseWriter
	isHead, hasBegun bool
}

func (d *download) Write(p []byte) (int, error) {
	if !d.hasBegun {
		d.hasBegun = true
		d.w.Header().Set("Content-Type", "application/jsonl")
		d.w.Header().Set("Content-Disposition", "attachment; filename=export.jsonl")
	}
	if d.isHead {
		return 0, http.ErrBodyNotAllowed
	}
	return d.w.Write(p)
}
