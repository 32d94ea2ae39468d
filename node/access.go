package node

import (
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// accessRecheck is how stale a server's access rules can be. It is less than a
// new process takes to connect, so the command after `access` sees the change.
const accessRecheck = 2 * time.Millisecond

// liveAccess is the home's access rules, read again whenever their file changes.
type liveAccess struct {
	home configs.Home

	mu      sync.Mutex
	rules   *configs.Access
	file    fs.FileInfo
	checked time.Time
}

func newLiveAccess(home configs.Home) (a *liveAccess, err error) {
	a = &liveAccess{home: home}
	a.file, _ = os.Stat(home.AccessPath())
	a.rules, err = home.Access()
	return a, err
}

func (a *liveAccess) current() *configs.Access {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.checked) < accessRecheck {
		return a.rules
	}
	a.checked = time.Now()
	file, _ := os.Stat(a.home.AccessPath())
	if sameFile(file, a.file) {
		return a.rules
	}
	a.file = file
	if rules, err := a.home.Access(); err != nil {
		log.Errorf("keeping the previous access rules: %v", err)
	} else {
		log.Infof("the access rules have changed")
		a.rules = rules
	}
	return a.rules
}

func sameFile(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// Allows is [protocols.Access].
func (a *liveAccess) Allows(key identity.PublicKey, right protocols.Right, name protocols.Name) bool {
	return a.current().Allows(key, right, name)
}

// AllowsSome is [protocols.Access].
func (a *liveAccess) AllowsSome(key identity.PublicKey, rights ...protocols.Right) bool {
	return a.current().AllowsSome(key, rights...)
}
