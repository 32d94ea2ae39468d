// Package client is the Go client of a bdso cluster.
//
// A client trusts no one server. It counts the servers' replies, and checks every
// record against its ID, so its results are right while at most f servers lie.
//
//	c, err := client.Open("/path/to/home")
//	…
//	defer c.Close()
//	id, err := c.Add(ctx, "notes", []byte("hello"))
//	for record, err := range c.Get(ctx, "notes") { … }
package client

import (
	"errors"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client/internal/journal"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/protocols"
)

var log = logging.Logger("bdso/client")

// MaxRecordSize is the largest record, in bytes.
const MaxRecordSize = protocols.MaxRecordSize

// An ID identifies a record. Its text form is the record's CIDv1 (raw, SHA-256).
type ID = protocols.RecordID

// IDOf returns the ID that a record has in any set.
func IDOf(record []byte) ID { return protocols.IDOf(record) }

// ParseID reads the text form of an ID.
func ParseID(text string) (ID, error) {
	id, err := protocols.ParseRecordID(text)
	return id, invalid(err)
}

// A Client talks to one cluster with one key, and follows it through changes of members. It is safe for concurrent use.
type Client struct {
	id      identity.ClusterID
	key     *identity.Key
	timeout time.Duration
	current atomic.Pointer[view]
	// closeErr is set once the tasks have ended.
	tasks    *tasks.Group
	closeErr error
	// These are where the cluster's file and the servers' addresses are kept, if anywhere.
	clusterPath, addressCache string

	warn         func(string)
	targets      targets
	journals     journal.Set
	hasSharedKey bool
	sharing      sharing
	observations observations

	// writeTime is a moving average of how long writes take, in nanoseconds.
	writeTime atomic.Int64
	// writing counts the writes in flight.
	writing atomic.Int32
	// wasFirm says that the last write to ask for firm acceptances got them from all servers. isNear says that
	// some write has got them within nearTime.
	wasFirm, isNear atomic.Bool
	// resuming is set once the servers are known to take resumable requests.
	resuming atomic.Bool
}

// Open returns a client with the key and the cluster file of a home directory. A
// running server's home will do.
func Open(home configs.Home, options ...Option) (*Client, error) {
	cluster, err := home.Cluster()
	if err != nil {
		return nil, err
	}
	key, err := home.Key()
	if err != nil {
		return nil, err
	}
	inHome := func(c *Client) {
		c.journals.Dir = home.JournalPath()
		c.clusterPath = home.ClusterPath()
		c.addressCache = home.AddressesPath()
		c.targets.home = home
	}
	return New(cluster, key, append([]Option{inHome}, options...)...)
}

// New returns a client that signs with the key. It connects when it is first used.
func New(cluster *configs.Cluster, key *identity.Key, options ...Option) (*Client, error) {
	c := &Client{
		id:       cluster.ID(),
		key:      key,
		timeout:  DefaultTimeout,
		tasks:    tasks.NewGroup(),
		warn:     func(message string) { log.Warn(message) },
		targets:  targets{clients: map[identity.ClusterID]*Client{}},
		journals: journal.Set{Cluster: cluster.ID(), Owner: key.Public()},
		sharing:  sharing{lines: map[shareKey]*line{}},
	}
	for _, option := range options {
		option(c)
	}
	if c.timeout <= 0 {
		return nil, invalid(errors.New("the timeout must be above zero"))
	}
	c.observations.byKey = map[identity.PublicKey]Observations{}
	if _, err := c.adopt(cluster); err != nil {
		return nil, err
	}
	c.tasks.Go(c.follow)
	return c, nil
}

// Cluster returns the cluster that the client talks to, in the latest epoch that it knows of.
func (c *Client) Cluster() *configs.Cluster { return c.view().cluster }

// Key returns the public key that the client signs with.
func (c *Client) Key() identity.PublicKey { return c.key.Public() }

// Close ends the client's connections. Calls in progress fail with [ErrClosed].
func (c *Client) Close() error {
	c.tasks.Stop(nil)
	c.tasks.Wait()
	c.targets.close()
	return c.closeErr
}

func parseName(text string) (protocols.Name, error) {
	name, err := protocols.ParseName(text)
	return name, invalid(err)
}
