package client

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

const (
	// lockPoll is how often a process tries a journal's lock, and lockNotice when it tells
	// its user why it is waiting.
	lockPoll   = 10 * time.Millisecond
	lockNotice = 5 * time.Second
)

// journals holds a client's journal for each of its ledgers.
type journals struct {
	// dir is empty if they are in memory only.
	dir string

	mu     sync.Mutex
	byName map[protocols.Name]*journal
}

// A journal holds the appends that an owner has signed and not seen stored, and always the
// last that it signed. On disk each is one file: the request as it travels.
type journal struct {
	// turn is held by one goroutine, and lock by one process.
	turn chan struct{}
	lock *flock.Flock
	dir  string
	// requests is in the order of their indexes.
	requests []protocols.VerifiedRequest
}

// open waits for the caller's turn at a ledger's journal, and reads it.
func (js *journals) open(ctx context.Context, c *Client, name protocols.Name) (*journal, error) {
	js.mu.Lock()
	if js.byName == nil {
		js.byName = map[protocols.Name]*journal{}
	}
	j := js.byName[name]
	if j == nil {
		j = &journal{turn: make(chan struct{}, 1)}
		if js.byName[name] = j; js.dir != "" {
			// The affixes keep names such as "con" and "a." usable on Windows.
			j.dir = filepath.Join(js.dir, c.cluster.ID().String()[:16], c.Key().String(), "l-"+string(name)+"-d")
			j.lock = flock.New(filepath.Join(j.dir, "lock"))
		}
	}
	js.mu.Unlock()
	select {
	case j.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if j.dir == "" {
		return j, nil
	}
	notice := time.AfterFunc(lockNotice, func() { c.warn(fmt.Sprintf("waiting for another command that is appending to %s", name)) })
	defer notice.Stop()
	if err := j.load(ctx, c); err != nil {
		j.release()
		return nil, err
	}
	return j, nil
}

func (j *journal) load(ctx context.Context, c *Client) error {
	if err := configs.MakeDir(j.dir); err != nil {
		return err
	}
	if _, err := j.lock.TryLockContext(ctx, lockPoll); err != nil {
		return err
	}
	files, err := os.ReadDir(j.dir)
	j.requests = nil
	for _, file := range files {
		path := filepath.Join(j.dir, file.Name())
		if file.Name()[0] == '.' { // Half written by a process that was killed, so never sent.
			_ = os.Remove(path)
		} else if filepath.Ext(path) == ".request" {
			data, readErr := os.ReadFile(path)
			r, parseErr := protocols.VerifyRequest(c.cluster.ID(), data)
			if err := cmp.Or(readErr, parseErr); err != nil {
				return fmt.Errorf("cannot use the journal's %s: %w. If it is damaged, remove it while all servers are up", path, err)
			}
			j.requests = append(j.requests, r)
		}
	}
	return err
}

func (j *journal) release() {
	if j.lock != nil {
		_ = j.lock.Unlock()
	}
	<-j.turn
}

func (j *journal) path(r *protocols.Request) string {
	return filepath.Join(j.dir, fmt.Sprintf("%020d.request", r.First))
}

// reach returns the last index that the journal knows to have been signed.
func (j *journal) reach() uint64 {
	if len(j.requests) == 0 {
		return 0
	}
	return ledger.RunOf(j.requests[len(j.requests)-1].Request()).Last()
}

// save returns once the request is synced.
func (j *journal) save(r protocols.VerifiedRequest) error {
	if j.dir != "" {
		if err := configs.ReplaceFile(j.path(r.Request()), r.Request().Bytes, 0o600); err != nil {
			return err
		}
	}
	j.requests = append(j.requests, r)
	return nil
}

// forgetBefore drops the requests before one that is stored. A file that stays behind does
// no harm.
func (j *journal) forgetBefore(r *protocols.Request) {
	for len(j.requests) > 0 && j.requests[0].Request().First < r.First {
		_ = j.dropFirst()
	}
}

func (j *journal) clear() (err error) {
	for len(j.requests) > 0 && err == nil {
		err = j.dropFirst()
	}
	return err
}

func (j *journal) dropFirst() error {
	first := j.requests[0].Request()
	j.requests[0], j.requests = protocols.VerifiedRequest{}, j.requests[1:]
	if j.dir == "" {
		return nil
	}
	return os.Remove(j.path(first))
}
