package links

import (
	"errors"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// serve reads one channel from the link's member.
func (l *link) serve(s *transport.Stream, channel int) {
	l.replace(channel, s)
	err := s.Welcome()
	for err == nil {
		err = l.receive(s, channel)
	}
	if errors.Is(err, transport.ErrTooLarge) || errors.As(err, new(BadFrameError)) {
		l.complain(err)
	}
}

// replace keeps one incoming stream for each channel: the latest.
func (l *link) replace(channel int, s *transport.Stream) {
	l.mu.Lock()
	previous := l.incoming[channel]
	l.incoming[channel] = s
	l.mu.Unlock()
	if previous != nil {
		previous.Abort()
	}
}

func (l *link) receive(s *transport.Stream, channel int) error {
	c := l.service.spec.Channels[channel]
	size, err := s.NextSize(c.MaxFrame)
	if err != nil {
		return err
	}
	read := func() ([]byte, error) { return s.Body(size) }
	err = l.service.listener.Receive(Incoming{From: l.member, Channel: channel, Size: size, Read: read})
	if err != nil || !c.Heartbeat {
		return err
	}
	return s.Send(nil)
}

// complain logs a frame that no correct member sends, at most once a minute.
func (l *link) complain(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.warned) <= time.Minute {
		return
	}
	l.warned = time.Now()
	me := l.mesh.Me
	log.Warnf("%s: %s sent a bad frame: %s", me.Name(), me.NameOf(l.member), protocols.Printable(err.Error()))
}
