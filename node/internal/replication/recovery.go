package replication

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Exhausted is what is wrong with a server that has had to recover too often.
const Exhausted = "its key has used up its incarnations, and can endorse nothing more"

// RecoverPath returns the file whose presence tells a server that its data may have been rolled back.
func RecoverPath(home configs.Home) string { return filepath.Join(home.DataPath(), "RECOVER") }

// openReplica reads the replica's state. If the server is told to recover, it saves that it has begun to.
func openReplica(c Config) (*replica.Replica, error) {
	_, err := os.Stat(RecoverPath(c.Home))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	config := replica.Config{
		Committee: c.Me.Committee(),
		Key:       c.Me.Key,
		Access:    c.Access,
		Budgets:   replica.DefaultBudgets(),
		Storage:   c.Store,
		Reckless:  c.Reckless,
		Restored:  err == nil,
		Clock:     replica.ClockFunc(time.Now),
	}
	_, _ = rand.Read(config.Nonce[:]) // It never fails.
	r, err := replica.New(config)
	if err != nil || !config.Restored {
		return r, err
	}
	if err := c.Store.Commit(); err != nil { // Without the file, only the store says that it must recover.
		return nil, err
	}
	if err := os.Remove(RecoverPath(c.Home)); err != nil {
		return nil, err
	}
	return r, configs.SyncDir(c.Home.DataPath())
}

// publishRecovery lets the rest of the server know how the replica stands, and logs what has changed.
func (r *rules) publishRecovery() {
	now := r.Recovery()
	var was replica.Recovery
	if before := r.recovery.Load(); before != nil {
		if *before == now {
			return
		}
		was = *before
	}
	r.recovery.Store(new(now))
	name := r.config.Me.Name()
	switch {
	case now.Exhausted && !was.Exhausted:
		log.Errorf("%s: %s", name, Exhausted)
	case now.Recovering && now.Life != was.Life:
		log.Warnf("%s: its disk was wiped or restored, or a second server runs with its key. "+
			"It is recovering, under a new incarnation", name)
	case now.Recovered && was.Recovering:
		log.Infof("%s: its sets and single-writer ledgers have recovered", name)
	}
}
