package node

import (
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/ordered"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
)

// ordering ties the ordered ledgers to the server's host and access rules.
type ordering struct {
	*ordered.Service
	access  protocols.Access
	service *service
}

func newOrdering(n *Node, c Config) (*ordering, error) {
	o := &ordering{access: n.lies.rules(n.access)}
	o.service = &service{name: " for ordered ledgers", heartbeat: func(int) bool { return false }, receive: o.receive}
	o.service.connected = func(l *link) { o.Connected(l.member) }
	for c := range ordered.Channels {
		o.service.channels = append(o.service.channels, channel{protocol.ID(c.Protocol()), c.MaxFrame(n.committee.N()), orderedOutbox})
	}
	own, err := n.openStore(c.Home.OrderedPath(), c.Hooks.Disk)
	if err != nil {
		return nil, err
	}
	o.Service, err = ordered.New(ordered.Config{
		Committee: n.committee, Key: n.key, Store: own, LogDir: filepath.Join(c.Home.OrderedPath(), store.LogsDir), Fail: n.stop,
		Applied: func(records int) {
			n.metrics.orderedEntries.Add(float64(records))
			n.stored.Add(uint64(records))
			n.changes.notify()
		},
		Send: func(to identity.MemberSet, channel ordered.Channel, frame []byte) {
			if !n.lies.mute() {
				o.service.send(to, int(channel), frame)
			}
		},
	})
	return o, err
}

func (o *ordering) receive(l *link, s *transport.Stream, channel, size int) error {
	frame, err := s.Body(size)
	if err != nil {
		return err
	}
	if err = o.Receive(l.member, ordered.Channel(channel), frame); err != nil {
		l.complain(err)
	}
	return err
}

func (o *ordering) submit(c call, r *protocols.Request) {
	if o.access.Allows(r.Author, protocols.Write, r.Name) {
		o.Submit(r, c.reply)
	} else {
		c.reply(protocols.Deny(protocols.Write, r.Name).Reply())
	}
}
