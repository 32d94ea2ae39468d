package node

import (
	"context"
	"io"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/admin"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

// ErrDamaged marks a store that is not as it was written.
var ErrDamaged = store.ErrDamaged

// A Census counts what [Check] has gone through.
type Census = replica.Census

func (c Config) server() admin.Server { return admin.Server{Home: c.Home, Settings: c.Settings} }

// Backup writes a server's data and settings, as of one moment, whether the server is running or
// not. It leaves the private key out.
func Backup(ctx context.Context, c Config, out io.Writer) error { return c.server().Backup(ctx, out) }

// Export is like [client.Client.Export], from a server's own store, whether it is running or not. It needs no other
// server, and has no seal.
func Export(ctx context.Context, c Config, out io.Writer, names ...string) error {
	return c.server().Export(ctx, out, names)
}

// Restore fills a home's data directory from a backup, and adds the settings files that the home
// lacks. The home must have the server's key, and no data: nothing is ever overwritten. If the backup
// is damaged, the home is left as it was. The server then catches up and recovers by itself.
func Restore(home configs.Home, backup io.Reader) error { return admin.Restore(home, backup) }

// Check verifies a server's store from end to end, whether the server is running or not: the
// checksums of its files, the signatures on all that it has stored, every record against its ID, and
// every ledger's chain. It changes nothing. Damage is an error that wraps [ErrDamaged].
func Check(ctx context.Context, c Config) (Census, error) { return c.server().Check(ctx) }
