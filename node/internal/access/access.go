// Package access follows a home's access rules while its server runs.
package access

import (
	"io/fs"
	"os"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

var log = logging.Logger("bdso/node")

// recheck is how stale the rules can be. It is less than a new process takes to connect, so the command after
// `access` sees the change.
const recheck = 2 * time.Millisecond

// Live is a home's access rules, read again whenever their file changes. It is safe for concurrent use.
type Live struct {
	home configs.Home

	mu      sync.Mutex
	rules   *configs.Access
	file    fs.FileInfo
	checked time.Time
}

// Load reads a home's rules.
func Load(home configs.Home) (*Live, error) {
	file, _ := os.Stat(home.AccessPath()) // First, so that a change during the read is noticed.
	rules, err := home.Access()
	if err != nil {
		return nil, err
	}
	return &Live{home: home, rules: rules, file: file}, nil
}

func (a *Live) current() *configs.Access {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.checked) < recheck {
		return a.rules
	}
	a.checked = time.Now()
	file, _ := os.Stat(a.home.AccessPath())
	if sameFile(file, a.file) {
		return a.rules
	}
	a.file = file
	rules, err := a.home.Access()
	if err != nil {
		log.Errorf("keeping the previous access rules: %v", err)
		return a.rules
	}
	log.Infof("the access rules have changed")
	a.rules = rules
	return rules
}

func sameFile(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// Allows is [protocols.Access].
func (a *Live) Allows(key identity.PublicKey, right protocols.Right, name protocols.Name) bool {
	return a.current().Allows(key, right, name)
}

// AllowsSome is [protocols.Access].
func (a *Live) AllowsSome(key identity.PublicKey, rights ...protocols.Right) bool {
	return a.current().AllowsSome(key, rights...)
}

// Trusts reports whether another cluster, or a group of helpers, may carry the legs of deals into an object.
func (a *Live) Trusts(carriers identity.ClusterID, name protocols.Name) bool {
	return a.current().Trusts(carriers, name)
}
