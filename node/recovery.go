package node

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols/replica"
)

// recoverPath returns the file whose presence tells a server that its data may have been rolled back.
func recoverPath(home configs.Home) string { return filepath.Join(home.DataPath(), "RECOVER") }

// openReplica reads the replica's state. If the server is told to recover, it saves that it has begun to.
func (n *Node) openReplica() (*replica.Replica, error) {
	c := replica.Config{
		Committee: n.committee,
		Key:       n.key,
		Access:    n.lies.rules(n.access),
		Budgets:   replica.DefaultBudgets(),
		Storage:   n.store,
		Reckless:  n.lies != nil,
	}
	_, _ = rand.Read(c.Nonce[:]) // It never fails.
	_, err := os.Stat(recoverPath(n.home))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	c.Restored = err == nil
	r, err := replica.New(c)
	if err != nil || !c.Restored {
		return r, err
	}
	if err := n.store.Commit(); err != nil {
		return nil, err
	}
	return r, cmp.Or(os.Remove(recoverPath(n.home)), configs.SyncDir(n.home.DataPath()))
}

// publishRecovery lets the rest of the server know how the replica stands, and logs what has changed.
func (n *Node) publishRecovery(now replica.Recovery) {
	before := n.recovery.Load()
	if before != nil && *before == now {
		return
	}
	n.recovery.Store(new(now))
	was := *cmp.Or(before, new(replica.Recovery))
	switch {
	case now.Exhausted && !was.Exhausted:
		log.Errorf("%s: %s", n.Name(), n.recoveryProblem())
	case now.Recovering && now.Life != was.Life:
		log.Warnf("%s: its disk was wiped or restored, or a second server runs with its key. "+
			"It is recovering, under a new incarnation", n.Name())
	case now.Recovered && was.Recovering:
		log.Infof("%s: its sets and single-writer ledgers have recovered", n.Name())
	}
}

// hasRecovered reports whether the server is sure that it has forgotten no vote that still matters.
func (n *Node) hasRecovered() bool {
	recovery := n.recovery.Load()
	if n.ordering == nil {
		return recovery.Recovered
	}
	health := n.ordering.Health()
	return recovery.Recovered && health.Life == recovery.Life && !health.Rejoining
}

// recoveryProblem returns what the server knows to be wrong for having lost its disk, if anything.
func (n *Node) recoveryProblem() string {
	switch recovery := n.recovery.Load(); {
	case recovery.Exhausted:
		return "its key has used up its incarnations, and can endorse nothing more"
	case recovery.Life > 0 && !n.hasRecovered():
		return "it has lost its disk, and has not yet recovered"
	}
	return ""
}
