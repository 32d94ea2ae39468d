package node

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/admin"
	"github.com/bdso-project/bdso/node/internal/discovery"
	"github.com/bdso-project/bdso/node/internal/health"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/standby"
	"github.com/bdso-project/bdso/node/internal/targets"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/replica"
)

// errTermOver stops a term so that the next can begin.
var errTermOver = errors.New("the server starts afresh")

// A term is a server's run in one epoch and one role: as a member, as a learner, or as one that has been removed.
// Terms share nothing but the setup, so a change of members is a restart that the process outlives.
type term struct {
	config Config
	setup
	tasks     *tasks.Group
	stores    *stores
	host      host.Host
	book      *transport.AddressBook
	metrics   *metrics.Metrics
	addresses []multiaddr.Multiaddr
	ready     func() error
	close     func() error
}

// A role is what a term does. Its handlers are in place, and nothing runs until start is called.
type role struct {
	start func()
	ready func() error
}

func startTerm(c Config, s setup) (*term, error) {
	t := &term{config: c, setup: s, tasks: tasks.NewGroup(), metrics: metrics.New()}
	t.stores = newStores(t.tasks)
	t.close = sync.OnceValue(t.stop)
	err := t.start()
	if err == nil {
		return t, nil
	}
	if t.close() == nil && errors.Is(err, replica.ErrHoldsMore) {
		log.Warnf("%s: %v. It moves its data aside, and learns afresh", s.me.Name(), replica.ErrHoldsMore)
		if err := beginSettingAside(c.disk(), c.Home.DataPath()); err != nil {
			return nil, err
		}
		return startTerm(c, s)
	}
	return nil, err
}

func (t *term) start() (err error) {
	t.host, err = transport.NewHost(t.me.Key, t.me.Cluster)
	if err != nil {
		return err
	}
	t.book = transport.NewAddressBook(t.host, t.me.Cluster, t.config.Home.AddressesPath())
	r, err := t.chooseRole()
	if err != nil {
		return err
	}
	t.ready = r.ready
	health.AddBasicGauges(t.metrics, t.me, Version(), r.ready)

	// Every handler is in place, so others may connect.
	if err := transport.Listen(t.host, t.settings.Listen); err != nil {
		return err
	}
	t.addresses = t.host.Network().ListenAddresses()
	subject := health.Subject{Name: t.me.Name(), Ready: r.ready, Metrics: t.metrics.Registry}
	if err := subject.ListenHTTP(t.tasks, t.settings); err != nil {
		return err
	}
	r.start()
	t.tasks.Go(t.follow)
	return nil
}

func (t *term) chooseRole() (role, error) {
	c := standby.Config{
		Me: t.me, Host: t.host, Addresses: t.book, Tasks: t.tasks, Metrics: t.metrics, Access: t.access,
		Handover: t.handover(), Coordinators: t.coordinators,
	}
	if !t.me.IsMember() && t.plan == nil {
		return t.removed(c), nil
	}
	if err := t.stores.open(t.config, t.me, t.plan); err != nil {
		return role{}, err
	}
	if t.me.IsMember() && t.me.Cluster.Epoch() == 0 {
		return t.serving()
	}
	learner, err := standby.NewLearner(c, t.stores.main, t.stores.ordered, t.config.Plan)
	switch {
	case err != nil:
		return role{}, fmt.Errorf("cannot read data directory %s: %w", t.config.Home.DataPath(), err)
	case learner.IsDone():
		return t.serving()
	}
	discovery.ServeDirectory(t.host, t.tasks, t.book, t.clusterFile)
	admin.Serve(learner.Serve(), admin.Disks{Me: t.me, Home: t.config.Home, Stores: t.stores.all})
	start := func() { t.tasks.Go(func() { t.tasks.Stop(cmp.Or(learner.Run(), errTermOver)) }) }
	return role{start, learner.Ready}, nil
}

func (t *term) handover() *targets.Handover {
	return &targets.Handover{Home: t.config.Home, Key: t.me.Key.Public()}
}

// removedPause is how often a removed server asks about later epochs, so that it can lead idle clients there.
const removedPause = 10 * time.Second

func (t *term) removed(c standby.Config) role {
	discovery.ServeDirectory(t.host, t.tasks, t.book, t.clusterFile)
	notice := standby.ServeRemoved(c)
	start := func() {
		log.Warnf("%s: %v. It now only shows clients the way to the members. `bdso-peer export --local` still reads "+
			"its data. Destroy its key once you have no more use for that", t.me.Name(), notice)
		t.tasks.Every(removedPause, func() { t.book.AskAround() })
	}
	return role{start, func() error { return notice }}
}

// follow ends the term once a later epoch is proved.
func (t *term) follow() {
	select {
	case <-t.book.Outdated():
		t.tasks.Stop(errTermOver)
	case <-t.tasks.Context().Done():
	}
}

// nextSetup returns the next term's setup, in the latest epoch that this one has heard of, and saves that.
func (t *term) nextSetup() (setup, error) {
	next := t.setup
	next.settings.Listen = t.addresses // The system may have chosen the ports.
	later := t.book.Later()
	if later == nil {
		return next, nil
	}
	log.Infof("%s: the members have changed, and epoch %d begins", t.me.Name(), later.Epoch())
	if err := configs.UpdateCluster(t.config.Home.ClusterPath(), later); err != nil {
		log.Errorf("%s: it cannot rewrite its cluster file: %v. It goes on, but cannot start again until that file "+
			"is of epoch %d, as `bdso-peer cluster update` writes it", t.me.Name(), err, later.Epoch())
	}
	err := next.follow(t.config, later)
	return next, err
}

// stop undoes start, in reverse.
func (t *term) stop() error {
	t.tasks.Stop(nil)
	var hostErr error
	t.stores.stopWaiting()
	if t.host != nil {
		hostErr = t.host.Close() // It ends the streams that tasks are waiting on.
	}
	storesErr := t.stores.close()
	failure := t.tasks.Failure()
	if errors.Is(failure, errTermOver) {
		failure = nil
	}
	return cmp.Or(failure, storesErr, hostErr)
}
