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
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client/internal/journal"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/node/internal/tasks"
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
	tasks     *tasks.Group
	servers   *rounds.Servers
	// addressCache is where the servers' addresses are kept, if anywhere.
	addressCache string
	warn         func(string)
	targets      targets
	journals     journal.Set
	hasSharedKey bool
	sharing      sharing
	newsroom     newsroom
	observations observations

	// These say whom to ask first for a write, for records and for receipts.
	writers, sources, signers *rounds.Ranking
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
		c.addressCache = home.AddressesPath()
		c.targets.home = home
	}
	return New(cluster, key, append([]Option{inHome}, options...)...)
}

// New returns a client that signs with the key. It connects when it is first used.
func New(cluster *configs.Cluster, key *identity.Key, options ...Option) (*Client, error) {
	c := &Client{
		cluster:   cluster,
		committee: cluster.Committee(),
		key:       key,
		timeout:   DefaultTimeout,
		tasks:     tasks.NewGroup(),
		warn:      func(message string) { log.Warn(message) },
		targets:   targets{clients: map[identity.ClusterID]*Client{}},
		journals:  journal.Set{Cluster: cluster.ID(), Owner: key.Public()},
		sharing:   sharing{lines: map[shareKey]*line{}},
		writers:   rounds.NewRanking(cluster.Committee()),
		sources:   rounds.NewRanking(cluster.Committee()),
		signers:   rounds.NewRanking(cluster.Committee()),
	}
	for _, option := range options {
		option(c)
	}
	if c.timeout <= 0 {
		return nil, invalid(errors.New("the timeout must be above zero"))
	}
	// The connections are made with a throwaway key, which the real one vouches
	// for. So a server's own key can be used, and any number of clients can share one.
	var err error
	c.host, err = transport.NewHost(identity.GenerateKey(), cluster)
	if err != nil {
		return nil, err
	}
	addresses := transport.NewAddressBook(c.host, cluster, c.addressCache)
	hello := transport.ClientHello(cluster.ID(), key, c.host.ID())
	open := func(ctx context.Context, m identity.Member, id protocol.ID) (*transport.Stream, error) {
		return addresses.Open(ctx, m, id, hello)
	}
	c.observations.byMember = map[identity.Member]Observations{}
	c.servers = rounds.New(rounds.Config{
		Committee: c.committee, Open: open, Tasks: c.tasks, Timeout: c.timeout, Observe: c.observations.note,
	})
	return c, nil
}

// Cluster returns the cluster that the client talks to.
func (c *Client) Cluster() *configs.Cluster { return c.cluster }

// Key returns the public key that the client signs with.
func (c *Client) Key() identity.PublicKey { return c.key.Public() }

// Close ends the client's connections. Calls in progress fail with [ErrClosed].
func (c *Client) Close() error {
	c.tasks.Stop(nil)
	err := c.host.Close()
	c.tasks.Wait()
	c.targets.close()
	return err
}

func parseName(text string) (protocols.Name, error) {
	name, err := protocols.ParseName(text)
	return name, invalid(err)
}
