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
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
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

// A Client talks to one cluster with one key. It is safe for concurrent use.
type Client struct {
	cluster   *configs.Cluster
	committee *identity.Committee
	key       *identity.Key
	timeout   time.Duration
	host      host.Host
	book      *transport.AddressBook
	// addressCache is where the book is kept, if anywhere.
	addressCache string
	hello        []byte
	warn         func(string)
	targets      targets
	journals     journals
	sharing      sharing

	writes, reads, carries []*lane
	// These say whom to ask first for a write, for records and for receipts.
	writers, sources, signers *ranking
	// writeTime is a moving average of how long writes take, in nanoseconds.
	writeTime atomic.Int64
	// resuming is set once the servers are known to take resumable requests.
	resuming atomic.Bool

	ctx  context.Context
	stop context.CancelFunc
	// mu orders new goroutines before Close waits for them all.
	mu sync.Mutex
	wg sync.WaitGroup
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
		c.journals.dir, c.addressCache, c.targets.home = home.JournalPath(), home.AddressesPath(), home
	}
	return New(cluster, key, append([]Option{inHome}, options...)...)
}

// New returns a client that signs with the key. It connects when it is first used.
func New(cluster *configs.Cluster, key *identity.Key, options ...Option) (*Client, error) {
	c := &Client{cluster: cluster, committee: cluster.Committee(), key: key, timeout: DefaultTimeout, warn: func(message string) { log.Warn(message) }}
	c.targets.clients, c.sharing.lines = map[identity.ClusterID]*Client{}, map[shareKey]*line{}
	for _, option := range options {
		option(c)
	}
	if c.timeout <= 0 {
		return nil, invalid(errors.New("the timeout must be above zero"))
	}
	// The connections are made with a throwaway key, which the real one vouches
	// for. So a server's own key can be used, and any number of clients can share one.
	var err error
	if c.host, err = transport.NewHost(identity.GenerateKey(), cluster); err != nil {
		return nil, err
	}
	c.book = transport.NewAddressBook(c.host, cluster, c.addressCache)
	c.hello = transport.ClientHello(cluster.ID(), key, c.host.ID())
	c.ctx, c.stop = context.WithCancel(context.Background())
	for m := range c.committee.All().Members() {
		c.writes = append(c.writes, newLane(c, m, transport.WriteProtocol))
		c.carries = append(c.carries, newLane(c, m, transport.CarryProtocol))
		c.reads = append(c.reads, newLane(c, m, transport.ReadProtocol))
	}
	c.writers, c.sources, c.signers = newRanking(c.committee), newRanking(c.committee), newRanking(c.committee)
	return c, nil
}

// Cluster returns the cluster that the client talks to.
func (c *Client) Cluster() *configs.Cluster { return c.cluster }

// Key returns the public key that the client signs with.
func (c *Client) Key() identity.PublicKey { return c.key.Public() }

// Close ends the client's connections. Calls in progress fail with [ErrClosed].
func (c *Client) Close() error {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	err := c.host.Close()
	c.wg.Wait()
	c.targets.close()
	return err
}

// spawn runs a goroutine that Close waits for, unless the client is closed.
func (c *Client) spawn(run func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return false
	}
	c.wg.Go(run)
	return true
}

func parseName(text string) (protocols.Name, error) {
	name, err := protocols.ParseName(text)
	return name, invalid(err)
}
