package admin

import (
	"context"
	"io"
	"strings"

	"github.com/bdso-project/bdso/node/internal/exportfile"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

var exportJob = job{protocol: "/bdso/admin/export/1.0.0", run: writeExport, hasArgument: true}

// Export writes the named sets and ledgers, or all, from the server's own stores.
func (s Server) Export(ctx context.Context, out io.Writer, names []string) error {
	if _, err := exportfile.Choose(names); err != nil {
		return err
	}
	j := exportJob
	j.argument = strings.Join(names, " ")
	return s.do(ctx, j, out)
}

func writeExport(ctx context.Context, d Disks, argument string, out io.Writer) error {
	choice, err := exportfile.Choose(strings.Fields(argument))
	if err != nil {
		return err
	}
	var views [2]protocols.Reader
	for i, s := range d.Stores {
		view := viewOf(ctx, s)
		defer view.Close()
		views[i] = view
	}
	w := exportfile.NewWriter(out, d.Me.Cluster.ID(), d.Me.Key.Public())
	var writeErr error
	write := func(o protocols.Object, id protocols.RecordID, r []byte) error {
		writeErr = w.Record(o, id, r)
		return writeErr
	}
	err = replica.Walk(views[0], views[1], choice.Picks, write)
	switch {
	case writeErr != nil:
		return writeErr
	case err != nil:
		return d.damaged(err)
	case choice.Unmatched() != nil:
		return choice.Unmatched()
	}
	return w.Close(nil)
}
