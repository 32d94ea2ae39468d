package gateway

import (
	"cmp"
	"errors"
	"io"
	"net/http"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// maxOthers bounds a verdict on a file of any number of receipts.
const maxOthers = 100

// A proofJSON is what one valid receipt says, and whom that trusts.
type proofJSON struct {
	Claim    *receipt.Claim       `json:"claim,omitempty"`
	Authors  []identity.PublicKey `json:"authors,omitempty"`
	StoredBy protocols.Time       `json:"stored_by,omitzero"`
	AsOf     protocols.Time       `json:"as_of,omitzero"`
	*client.Trust
}

type verdictJSON struct {
	Valid bool `json:"valid"`
	proofJSON
	Problem string `json:"problem,omitempty"`
	// Matches counts the proofs that were asked about. Others has those after the first.
	Matches uint64      `json:"matches,omitzero"`
	Others  []proofJSON `json:"others,omitempty"`
}

func (g *Gateway) verify(w http.ResponseWriter, r *http.Request) error {
	wanted := map[client.ID]bool{}
	for _, text := range listed(r) {
		id, err := client.ParseID(text)
		if err != nil {
			return err
		}
		wanted[id] = true
	}
	body, err := openLongBody(r)
	if err != nil {
		return err
	}
	verdict, err := judge(g.client.Cluster(), body, wanted)
	if err := cmp.Or(body.release(), err); err != nil {
		return err
	}
	discardBody(r)
	return reply(w, verdict, nil)
}

// judge fails only if the file is not text. With no record wanted, any evidence will do.
func judge(cluster *configs.Cluster, file io.Reader, wanted map[client.ID]bool) (verdict verdictJSON, _ error) {
	isExported := false
	for r, err := range client.Verify(cluster, file, func(id client.ID) { isExported = isExported || wanted[id] }) {
		switch {
		case errors.Is(err, configs.ErrNotText):
			return verdictJSON{}, badRequest("%v", err)
		case err != nil:
			return verdictJSON{Problem: err.Error()}, nil
		case len(wanted) == 0 || isExported || r.Record != client.ID{} && wanted[r.Record]:
			verdict.add(cluster, r)
		}
	}
	if !verdict.Valid {
		verdict.Problem = "it is not about that record"
	}
	return verdict, nil
}

func (v *verdictJSON) add(cluster *configs.Cluster, r *client.Receipt) {
	proof := proofJSON{&r.Claim, r.Authors, r.StoredBy, r.AsOf, new(client.TrustOf(cluster, r))}
	if !v.Valid {
		v.proofJSON = proof
	} else if len(v.Others) < maxOthers {
		v.Others = append(v.Others, proof)
	}
	v.Valid = true
	v.Matches++
}
