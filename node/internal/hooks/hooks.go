// Package hooks lets local test clusters, and nothing outside this module, make a
// server lie or give it a disk that fails.
package hooks

import (
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/protocols/liar"
)

// Hooks changes how a server behaves. The zero value changes nothing.
type Hooks struct {
	// Lie is how the server lies, if it does.
	Lie liar.Mode
	// Disk replaces the file system of the store.
	Disk vfs.FS
}
