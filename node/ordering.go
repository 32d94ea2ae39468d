package node

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/ordered"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// smartBFTVoting is where a member that has not been upgraded sends its votes. They are thrown away;
// but unless it can open that stream, it sends nothing on its relay stream either.
const smartBFTVoting protocol.ID = "/bdso/ordered/consensus/1.0.0"

// ordering ties the ordered ledgers to the server's host and access rules.
type ordering struct {
	*ordered.Service
	node   *Node
	access protocols.Access
	// voting is the streams to upgraded members, and relay those to the rest.
	voting, relay *service
}

func newOrdering(n *Node, c Config) (*ordering, error) {
	o := &ordering{node: n, access: n.lies.rules(n.access)}
	o.voting = &service{
		name:      " for ordered ledgers",
		heartbeat: func(int) bool { return false },
		connected: func(l *link) { o.Connected(l.member) },
		receive: func(l *link, s *transport.Stream, channel, size int) error {
			return o.receive(l, s, ordered.Channel(channel), size)
		},
	}
	for c := range ordered.Channels {
		o.voting.channels = append(o.voting.channels, o.channel(c))
	}
	o.relay = &service{
		quiet:     true,
		channels:  []channel{o.channel(ordered.SmartBFT)},
		heartbeat: func(int) bool { return false },
		connected: func(*link) {},
		receive: func(l *link, s *transport.Stream, _, size int) error {
			return o.receive(l, s, ordered.SmartBFT, size)
		},
	}
	own, err := n.openStore(c.Home.OrderedPath(), c.Hooks.Disk)
	if err != nil {
		return nil, err
	}
	o.Service, err = ordered.New(ordered.Config{
		Committee: n.committee,
		Key:       n.key,
		Store:     own,
		LogDir:    filepath.Join(c.Home.OrderedPath(), store.LogsDir),
		Fail:      n.stop,
		Recovery:  func() replica.Recovery { return *n.recovery.Load() },
		Applied: func(records int) {
			n.metrics.orderedEntries.Add(float64(records))
			n.stored.Add(uint64(records))
			n.changes.notify()
		},
		Send: func(to identity.MemberSet, channel ordered.Channel, data []byte) {
			o.send(n.lies.vote(replica.OrderFrame{To: to, Channel: replica.OrderChannel(channel), Data: data}))
		},
		SendSmartBFT: func(to identity.MemberSet, frame []byte) { o.relay.send(to, 0, frame) },
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read data directory %s: %w", c.Home.OrderedPath(), err)
	}
	return o, nil
}

func (o *ordering) channel(c ordered.Channel) channel {
	return channel{protocol.ID(c.Protocol()), c.MaxFrame(o.node.committee.N()), orderedOutbox}
}

// attach gives the host its handlers.
func (o *ordering) attach() {
	n := o.node
	n.offer(o.voting)
	n.offer(o.relay)
	n.accept(smartBFTVoting, func(_ identity.Member, s *transport.Stream) {
		if s.Welcome() == nil {
			_, _ = io.Copy(io.Discard, s)
		}
	})
}

func (o *ordering) send(frames []replica.OrderFrame) {
	for _, f := range frames {
		o.voting.send(f.To, int(f.Channel), f.Data)
	}
}

func (o *ordering) receive(l *link, s *transport.Stream, channel ordered.Channel, size int) error {
	frame, err := s.Body(size)
	if err != nil {
		return err
	}
	if err := o.Receive(l.member, channel, frame); err != nil {
		l.complain(err)
		return err
	}
	if channel != ordered.SmartBFT {
		o.send(o.node.lies.hearVote(l.member, frame))
	}
	return nil
}

func (o *ordering) submit(c call, r *protocols.Request) {
	if o.access.Allows(r.Author, protocols.Write, r.Name) {
		o.Submit(r, c.reply)
	} else {
		c.reply(protocols.Deny(protocols.Write, r.Name).Reply())
	}
}

// logTrouble logs each change in how ordering stands, until the server stops.
func (o *ordering) logTrouble() {
	n := o.node
	var last replica.OrderHealth
	for {
		select {
		case <-time.After(time.Second):
		case <-n.ctx.Done():
			return
		}
		now := o.Health()
		switch {
		case now.Problem == last.Problem:
		case now.Problem == "":
			log.Infof("%s: its ordered ledgers are in order again", n.Name())
		case now.Forked:
			log.Errorf("%s: %s", n.Name(), now.Problem)
		default:
			log.Warnf("%s: %s", n.Name(), now.Problem)
		}
		if now.Dissenters&^last.Dissenters != 0 {
			log.Warnf("%s: other ordered ledgers than its own are reported by %s", n.Name(), o.names(now.Dissenters))
		}
		if now.Rival != last.Rival {
			log.Errorf("%s: a quorum has certified another decision than this server's at height %d", n.Name(), now.Rival)
		}
		last = now
	}
}

func (o *ordering) names(members identity.MemberSet) string {
	var names []string
	for m := range members.Members() {
		names = append(names, o.node.cluster.Server(m).Name)
	}
	return strings.Join(names, ", ")
}
