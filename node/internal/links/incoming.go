package links

import (
	"errors"
	"slices"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// serve reads one channel from the link's member.
func (l *link) serve(s *transport.Stream, channel int, from transport.Process) {
	twinned := l.replace(channel, s, from)
	err := s.WelcomeMember(twinned)
	for err == nil {
		err = l.receive(s, channel)
	}
	if errors.Is(err, transport.ErrTooLarge) || errors.As(err, new(BadFrameError)) {
		l.complain(err)
	}
}

// replace keeps one incoming stream for each channel: the latest.
func (l *link) replace(channel int, s *transport.Stream, from transport.Process) (twinned bool) {
	l.mu.Lock()
	previous := l.incoming[channel]
	l.incoming[channel] = s
	twinned = l.twins.greeted(from)
	l.mu.Unlock()
	if previous != nil {
		previous.Abort()
	}
	return twinned
}

func (l *link) isReceiving() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	isSlow := func(s *transport.Stream) bool { return s != nil && s.Arriving() >= transport.SlowFrame }
	return slices.ContainsFunc(l.incoming, isSlow)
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
