package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
)

// A downlink is what all frames to one server share. Each member's keep their order, as on one connection.
type downlink struct {
	// rate is in bytes a second, or 0 for no limit.
	rate   int
	queues [identity.MaxMembers][]parcel
	// carried counts the bytes that have crossed while there was a limit, and longest is the slowest frame's time.
	carried int
	longest time.Duration
}

type parcel struct {
	left   int
	lasted time.Duration
	arrive func()
}

// cross takes a frame over a server's downlink.
func (s *server) cross(from identity.Member, size int, arrive func()) {
	if s.link.rate == 0 {
		arrive()
		return
	}
	s.link.queues[from] = append(s.link.queues[from], parcel{left: size, arrive: arrive})
}

// throttle limits a server's downlink, until its rate is set to 0.
func (s *server) throttle(rate int) {
	s.notef("server %d gets %d bytes a second", s.id, rate)
	s.link.rate = rate
	s.pump()
}

func (s *server) pump() {
	const step = 10 * ms
	l := &s.link
	var busy []*[]parcel
	for m := range s.committee.N() {
		if len(l.queues[m]) > 0 {
			busy = append(busy, &l.queues[m])
		}
	}
	for _, queue := range busy {
		share := l.rate / int(time.Second/step) / len(busy)
		for len(*queue) > 0 && (l.rate == 0 || (*queue)[0].left <= share) {
			first := (*queue)[0]
			*queue = (*queue)[1:]
			share -= first.left
			l.carried += first.left
			first.arrive()
		}
		if len(*queue) > 0 {
			first := &(*queue)[0]
			first.left -= share
			first.lasted += step
			l.carried += share
			l.longest = max(l.longest, first.lasted)
		}
	}
	if l.rate > 0 {
		s.after(step, s.pump)
	}
}

// arriving returns the members from which a slow frame is arriving. A liar that drips is always in the middle of one.
func (s *server) arriving() (members identity.MemberSet) {
	for _, other := range s.servers {
		queue := s.link.queues[other.id]
		isSlow := len(queue) > 0 && queue[0].lasted >= tickTime
		if isSlow || other != s && other.liar != nil && s.liarsDrip {
			members = members.With(other.id)
		}
	}
	return members
}

const thinRate = 100_000

// expectCatchUp starts a server behind a thin link, and gives it twice the time that some bytes need.
func (s *server) expectCatchUp(bytes int, hasAll func() bool) {
	s.throttle(thinRate)
	s.start()
	s.await(2*time.Duration(bytes)*time.Second/thinRate, func() string {
		if hasAll() {
			return ""
		}
		return fmt.Sprintf("thin link: it is still behind, and %d bytes have crossed for %d", s.link.carried, bytes)
	})
	s.notef("%d bytes have crossed for %d", s.link.carried, bytes)
}

func TestAServerCatchesUpOverAThinLinkInTwiceTheTimeThatTheBytesNeed(t *testing.T) {
	for _, size := range []int{1 << 20, 256 << 10, 8000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			scenario(t, 4, func(c *cluster) {
				late := c.start().servers[3]
				c.runFor(time.Second)
				late.crash()
				user := c.user()
				count := 3 << 20 / size
				for i := range count {
					r := user.sign(protocols.Header{Kind: protocols.KindAdd, Name: "s"},
						fmt.Appendf(nil, "%-*d", size/8, i),
						make([]byte, size-size/8))
					for _, s := range c.servers[:3] {
						s.take(r)
					}
					c.runFor(10 * ms)
				}
				c.runFor(time.Second)
				goal := c.servers[0].replica.Progress().Cut()
				late.expectCatchUp(3<<20, func() bool { return goal.Ahead(late.replica.Progress().Cut()) == 0 })
			})
		})
	}
}

// Server 2 must fetch each add, and the liar is among those that say that they hold it.
func TestALiarThatDripsCannotPassForAThinLink(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.liarsDrip = true
		c.servers[3].lie(liar.Slow)
		c.start().runFor(30 * time.Second)
		user := c.user()
		for i := range 20 {
			text := fmt.Sprint(i, strings.Repeat("x", 100))
			r := user.request("s", text)
			c.servers[3].take(r)
			c.servers[0].take(r)
			c.await(promptly, func() string {
				if !c.servers[2].stores("s", text) || !c.servers[1].stores("s", text) {
					return "progress: a liar has held a fetch up"
				}
				return ""
			})
			c.runFor(6 * time.Second) // It is no longer passed over.
		}
	})
}

func TestOrderedLedgersCatchUpOverAThinLinkToo(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		late := s.servers[3]
		late.crash()
		for i := range 12 {
			s.give(fmt.Sprintf("%-*d", 256<<10, i), 0, 1, 2)
			s.reach(uint64(i+2), 0, 1, 2)
		}
		late.expectCatchUp(3<<20, func() bool { return late.orderer.height() >= 13 })
	})
}

func TestALargeEntryIsOrderedWhenEveryLinkIsThin(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		for _, each := range s.servers {
			each.throttle(thinRate)
		}
		s.give(fmt.Sprintf("%-*d", 1<<19, 0), 0, 1, 2, 3)
		s.until("the entry", time.Minute, func() bool { return s.servers[3].orderer.height() >= 2 })
	})
}
