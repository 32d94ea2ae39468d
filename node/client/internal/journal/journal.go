// Package journal remembers what the owner of a ledger has signed. An owner that forgot an entry might sign another
// for the same index, and freeze its ledger.
package journal

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

const (
	// lockPoll is how often a process tries a journal's lock, and lockNotice when it tells
	// its user why it is waiting.
	lockPoll   = 10 * time.Millisecond
	lockNotice = 5 * time.Second
)

// A Set holds one key's journal for each of its ledgers in one cluster. It is safe for concurrent use.
type Set struct {
	// Dir is empty if they are in memory only.
	Dir     string
	Cluster identity.ClusterID
	Owner   identity.PublicKey

	mu     sync.Mutex
	byName map[protocols.Name]*Journal
}

// A Journal holds the appends that an owner has signed and not seen stored, and always the last that it signed.
// On disk each is one file: the request as it travels.
type Journal struct {
	// turn is held by one goroutine, and lock by one process.
	turn chan struct{}
	lock *flock.Flock
	dir  string
	// requests is in the order of their indexes.
	requests []protocols.VerifiedRequest
	// firm is the last request that this process has seen all servers accept firmly. isShared says that the
	// ledger has been appended to from another home since one that it saw so.
	firm     atomic.Pointer[protocols.Digest]
	isShared bool
}

// Open waits for the caller's turn at a ledger's journal, and reads it. It calls waiting if another process keeps
// it for long. The caller must release it.
func (s *Set) Open(ctx context.Context, name protocols.Name, waiting func()) (*Journal, error) {
	j := s.find(name)
	select {
	case j.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if j.dir == "" {
		return j, nil
	}
	notice := time.AfterFunc(lockNotice, waiting)
	defer notice.Stop()
	if err := j.load(ctx, s.Cluster); err != nil {
		j.Release()
		return nil, err
	}
	return j, nil
}

func (s *Set) find(name protocols.Name) *Journal {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j := s.byName[name]; j != nil {
		return j
	}
	j := &Journal{turn: make(chan struct{}, 1)}
	if s.Dir != "" {
		// The affixes keep names such as "con" and "a." usable on Windows.
		j.dir = filepath.Join(s.Dir, s.Cluster.String()[:16], s.Owner.String(), "l-"+string(name)+"-d")
		j.lock = flock.New(filepath.Join(j.dir, "lock"))
	}
	if s.byName == nil {
		s.byName = map[protocols.Name]*Journal{}
	}
	s.byName[name] = j
	return j
}

func (j *Journal) load(ctx context.Context, cluster identity.ClusterID) error {
	if err := configs.MakeDir(j.dir); err != nil {
		return err
	}
	if _, err := j.lock.TryLockContext(ctx, lockPoll); err != nil {
		return err
	}
	files, err := os.ReadDir(j.dir)
	if err != nil {
		return err
	}
	j.requests = nil
	for _, file := range files {
		path := filepath.Join(j.dir, file.Name())
		switch {
		case file.Name()[0] == '.': // Half written by a process that was killed, so never sent.
			_ = os.Remove(path)
		case filepath.Ext(path) == ".request":
			data, readErr := os.ReadFile(path)
			r, parseErr := protocols.VerifyRequest(cluster, data)
			if err := cmp.Or(readErr, parseErr); err != nil {
				const format = "cannot use the journal's %s: %w. If it is damaged, remove it while all servers are up"
				return fmt.Errorf(format, path, err)
			}
			j.requests = append(j.requests, r)
		}
	}
	return nil
}

// Requests returns what the journal holds, in the order of the entries. The caller must not change it.
func (j *Journal) Requests() []protocols.VerifiedRequest { return j.requests }

// Release ends the caller's turn.
func (j *Journal) Release() {
	if j.lock != nil {
		_ = j.lock.Unlock()
	}
	<-j.turn
}

func (j *Journal) path(r *protocols.Request) string {
	return filepath.Join(j.dir, fmt.Sprintf("%020d.request", r.First))
}

// Reach returns the last index that the journal knows to have been signed.
func (j *Journal) Reach() uint64 {
	if len(j.requests) == 0 {
		return 0
	}
	return ledger.RunOf(j.requests[len(j.requests)-1].Request()).Last()
}

// NoteFirm takes a request that all servers have accepted firmly. It is safe for concurrent use.
func (j *Journal) NoteFirm(r *protocols.Request) { j.firm.Store(new(r.Digest)) }

// NoteShared says that the ledger has been appended to from another home.
func (j *Journal) NoteShared() { j.isShared = true }

// KnownEnd returns the ledger's head, if there is good reason to think that the journal's last request leads to it.
func (j *Journal) KnownEnd() (_ ledger.Head, isKnown bool) {
	firm := j.firm.Load()
	if len(j.requests) == 0 || firm == nil || j.isShared {
		return ledger.Head{}, false
	}
	last := j.requests[len(j.requests)-1].Request()
	return ledger.RunOf(last).Head(), last.Digest == *firm
}

// Save returns once the request is synced.
func (j *Journal) Save(r protocols.VerifiedRequest) error {
	if j.dir != "" {
		if err := configs.ReplaceFile(j.path(r.Request()), r.Request().Bytes, 0o600); err != nil {
			return err
		}
	}
	j.requests = append(j.requests, r)
	return nil
}

// ForgetBefore drops the requests before one that is stored. A file that stays behind does
// no harm.
func (j *Journal) ForgetBefore(r *protocols.Request) {
	for len(j.requests) > 0 && j.requests[0].Request().First < r.First {
		_ = j.dropFirst()
	}
}

// Settle empties the journal, but for its last request if that is the ledger's own end. Whatever else is in it has
// been stored, or has lost its place to an append from elsewhere.
func (j *Journal) Settle(end ledger.Head) error {
	if n := len(j.requests); n > 0 {
		last := j.requests[n-1].Request()
		if ledger.RunOf(last).Head() == end {
			j.ForgetBefore(last)
			return nil
		}
	}
	for len(j.requests) > 0 {
		if err := j.dropFirst(); err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) dropFirst() error {
	first := j.requests[0].Request()
	j.requests[0] = protocols.VerifiedRequest{}
	j.requests = j.requests[1:]
	if j.dir == "" {
		return nil
	}
	return os.Remove(j.path(first))
}
