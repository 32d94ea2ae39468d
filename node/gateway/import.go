package gateway

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"os"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A sealState says how far an export's seal could be checked.
type sealState string

const (
	sealVerified sealState = "verified"
	sealForeign  sealState = "foreign"
	sealNone     sealState = "none"
)

type importedJSON struct {
	Seal     sealState         `json:"seal"`
	Imported []client.Imported `json:"imported"`
}

// importExport keeps the body in a file while it checks it, since nothing that it writes can be taken back.
func (g *Gateway) importExport(w http.ResponseWriter, r *http.Request) error {
	body, err := openLongBody(r)
	if err != nil {
		return err
	}
	spool, err := os.CreateTemp("", "bdso-import-")
	if err != nil {
		return err
	}
	if os.Remove(spool.Name()) != nil { // Where an open file can go, not even a crash leaves it behind.
		defer func() { _ = os.Remove(spool.Name()) }()
	}
	defer spool.Close()
	info, err := client.ReadExport(io.TeeReader(body, spool), nil)
	if err := cmp.Or(body.release(), err); err != nil {
		return err
	}
	seal, err := g.checkSeal(r.Context(), info)
	if err != nil {
		return err
	}
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		return err
	}
	result := importedJSON{seal, []client.Imported{}}
	err = g.client.ImportExport(r.Context(), spool, client.ImportOptions{
		Done: func(one client.Imported) { result.Imported = append(result.Imported, one) },
	})
	return reply(w, result, err)
}

func (g *Gateway) checkSeal(ctx context.Context, info client.ExportInfo) (sealState, error) {
	switch {
	case info.Seal == nil:
		return sealNone, nil
	case info.Cluster != g.client.Cluster().ID():
		return sealForeign, nil
	}
	return sealVerified, g.inLatestEpoch(ctx, func(cluster *configs.Cluster) error {
		err := info.Seal.Verify(cluster.Committee())
		if err != nil && !errors.Is(err, receipt.ErrLaterEpoch) {
			return badRequest("the seal is invalid: %v", err)
		}
		return err
	})
}
