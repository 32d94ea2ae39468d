package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"io"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/ordered"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

var checkJob = job{protocol: "/bdso/admin/check/1.0.0", run: checkDisks}

// Check verifies the server's stores from end to end.
func (s Server) Check(ctx context.Context) (replica.Census, error) {
	var out bytes.Buffer
	var census replica.Census
	if err := s.do(ctx, checkJob, &out); err != nil {
		return census, err
	}
	err := json.Unmarshal(out.Bytes(), &census)
	return census, err
}

func checkDisks(ctx context.Context, d Disks, _ string, out io.Writer) error {
	var total replica.Census
	for i, s := range d.Stores {
		isOrdered := i > 0
		census, err := checkStore(ctx, d.Me.Committee(), s, isOrdered)
		if err != nil {
			return d.damaged(err)
		}
		total.Requests += census.Requests
		total.Batches += census.Batches
		total.Records += census.Records
		total.Entries += census.Entries
	}
	return json.NewEncoder(out).Encode(total)
}

func checkStore(
	ctx context.Context, committee *identity.Committee, s *store.Store, isOrdered bool,
) (replica.Census, error) {
	if err := s.CheckFilesUntil(ctx); err != nil {
		return replica.Census{}, err
	}
	view := viewOf(ctx, s)
	defer view.Close()
	census, err := replica.Check(view, committee)
	if err == nil && isOrdered {
		err = ordered.Check(view, committee)
	}
	return census, err
}
