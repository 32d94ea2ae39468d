package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

const (
	// maxOthers bounds a verdict on a file of any number of receipts.
	maxOthers = 100
	// maxKept is how many bytes of a file are kept, so that it can be judged again in a later epoch.
	maxKept = 1 << 20
)

var errSendAgain = problem{
	http.StatusServiceUnavailable, "outdated", "the gateway has only just learned of the file's epoch: send it again",
}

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
	// LatestEpoch is the last that the gateway knows of, and so the last whose stolen keys it does.
	LatestEpoch identity.Epoch `json:"latest_epoch"`
	// Matches counts the proofs that were asked about. Others has those after the first.
	Matches uint64      `json:"matches,omitzero"`
	Others  []proofJSON `json:"others,omitempty"`
}

// A question is what is asked of a file of evidence.
type question struct {
	// With no record wanted, any evidence will do.
	wanted map[client.ID]bool
	// isStrict counts no signature by a key that has been marked as stolen.
	isStrict bool
}

func parseQuestion(r *http.Request) (q question, err error) {
	q.wanted = map[client.ID]bool{}
	for _, text := range listed(r) {
		id, err := client.ParseID(text)
		if err != nil {
			return q, err
		}
		q.wanted[id] = true
	}
	q.isStrict, err = isOn(r, "strict")
	return q, err
}

func (g *Gateway) verify(w http.ResponseWriter, r *http.Request) error {
	q, err := parseQuestion(r)
	if err != nil {
		return err
	}
	body, err := openLongBody(r)
	if err != nil {
		return err
	}
	verdict, err := g.answer(r.Context(), q, body)
	if err := cmp.Or(body.release(), err); err != nil {
		return err
	}
	discardBody(r)
	return reply(w, verdict, nil)
}

// answer needs the servers only for evidence of a later epoch than the client's. But a long file cannot be read twice,
// and a strict answer turns on the latest word of stolen keys; so for those it asks first, and goes on if none answers.
func (g *Gateway) answer(ctx context.Context, q question, file io.Reader) (verdict verdictJSON, _ error) {
	start, err := io.ReadAll(io.LimitReader(file, maxKept))
	if err != nil {
		return verdict, errCutShort
	}
	isLong := len(start) == maxKept
	if isLong || q.isStrict {
		brief, cancel := context.WithTimeout(ctx, statusTimeout)
		_, _ = g.client.Update(brief)
		cancel()
	}
	var used *configs.Cluster
	err = g.inLatestEpoch(ctx, func(cluster *configs.Cluster) (err error) {
		switch {
		case used == cluster:
			return receipt.ErrLaterEpoch
		case used != nil && isLong:
			return errSendAgain
		}
		used = cluster
		verdict, err = q.judge(cluster, io.MultiReader(bytes.NewReader(start), file))
		return err
	})
	if errors.Is(err, errNoSuchEpoch) {
		verdict, err = verdictJSON{Problem: err.Error()}, nil
	}
	verdict.LatestEpoch = used.Epoch()
	return verdict, err
}

// judge fails only if the file is not text, or is of a later epoch than the cluster.
func (q question) judge(cluster *configs.Cluster, file io.Reader) (verdict verdictJSON, _ error) {
	isExported := false
	for r, err := range client.Verify(cluster, file, func(id client.ID) { isExported = isExported || q.wanted[id] }) {
		isWanted := err == nil && (len(q.wanted) == 0 || isExported || r.Record != client.ID{} && q.wanted[r.Record])
		if isWanted && q.isStrict {
			r, err = r.Strict(cluster.Committee())
		}
		switch {
		case errors.Is(err, configs.ErrNotText):
			return verdictJSON{}, badRequest("%v", err)
		case errors.Is(err, receipt.ErrLaterEpoch):
			return verdictJSON{}, err
		case err != nil:
			return verdictJSON{Problem: err.Error()}, nil
		case isWanted:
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
