package sim

import (
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/replica"
)

// pageSize is small, so that a handful of records takes several pages.
const pageSize = 4

// A cluster is the servers of one committee, the network between them, and what
// has been seen of them.
type cluster struct {
	*world
	committee *identity.Committee
	budgets   replica.Budgets
	servers   []*server
	// cut[a] is the members that a's frames do not reach.
	cut []identity.MemberSet
	// drop, if it is set, loses the frames that a scenario picks.
	drop func(from, to identity.Member, channel replica.Channel) bool
	// lag is added to the delay of every frame on a channel.
	lag [replica.Change + 1]time.Duration
	// fewEntries makes cheats spend a budget on large entries, which is far quicker to simulate than on many.
	fewEntries bool
	// liarsDrip says that a frame from each liar is always arriving.
	liarsDrip bool
	// tap, if it is set, sees every frame.
	tap func(replica.Frame)
	// sends saves checking a frame's signatures each time that it is sent again.
	sends map[string]*replica.Message
	// traffic counts what correct servers have sent to each other.
	traffic struct{ frames, bytes int }

	broadcasts broadcastHistory
	sets       setHistory
	ordering   ordering
	owners     []*owner
	facts      facts
	// next is the same cluster in the following epoch, once there is one.
	next *cluster
}

func (c *cluster) latest() *cluster {
	for c.next != nil {
		c = c.next
	}
	return c
}

// newCluster returns n servers that have not started, and allow nobody anything.
func (w *world) newCluster(n int) *cluster {
	keys := map[identity.PublicKey]*identity.Key{}
	public := []identity.PublicKey{}
	for range n {
		key := w.newKey()
		keys[key.Public()] = key
		public = append(public, key.Public())
	}
	committee, err := identity.NewCommittee(identity.Nonce{}, identity.MaxFaults(n), public)
	if err != nil {
		w.failf("%v", err)
	}
	c := w.clusterOf(committee, keys)
	w.clusters = append(w.clusters, c)
	return c
}

func (w *world) clusterOf(committee *identity.Committee, keys map[identity.PublicKey]*identity.Key) *cluster {
	c := &cluster{
		world: w, committee: committee, budgets: replica.DefaultBudgets(),
		cut:   make([]identity.MemberSet, committee.N()),
		sends: map[string]*replica.Message{}, broadcasts: newBroadcastHistory(), sets: newSetHistory(),
	}
	c.ordering = ordering{decoded: map[string]*order.Message{}, votes: newVotingHistory()}
	for m := range committee.All().Members() {
		s := &server{cluster: c, id: m, key: keys[committee.Key(m)], disk: newDisk(newTable()), rules: &rules{}}
		s.orderer = &orderer{server: s, disk: newDisk(newTable())}
		c.servers = append(c.servers, s)
	}
	return c
}

func (c *cluster) start() *cluster {
	for _, s := range c.servers {
		s.start()
	}
	return c
}

// correct returns the servers that do not lie. Some may have lost their disks.
func (c *cluster) correct() []*server {
	return slices.DeleteFunc(slices.Clone(c.servers), func(s *server) bool { return s.liar != nil })
}

func (s *server) lie(mode liar.Mode) {
	c := liar.Config{
		Committee: s.committee, Key: s.key, Access: s.rules, PageSize: pageSize, Seed: s.rng.Uint64(), Volume: 1,
	}
	s.liar = liar.New(mode, c)
	s.orderer.voter = liar.NewVoter(mode, c)
}

// faulty reports whether a server counts among the f.
func (s *server) faulty() bool { return s.liar != nil || s.amnesic }

// rules is one server's access rules. A zero key stands for anyone, and an empty
// name for all names.
type rules struct{ grants []grant }

type grant struct {
	key   identity.PublicKey
	right protocols.Right
	name  protocols.Name
}

func (r *rules) Allows(key identity.PublicKey, right protocols.Right, name protocols.Name) bool {
	return slices.ContainsFunc(r.grants, func(g grant) bool {
		return g.right == right && (g.key == key || g.key == identity.PublicKey{}) && (g.name == name || g.name == "")
	})
}

func (r *rules) AllowsSome(key identity.PublicKey, rights ...protocols.Right) bool {
	return slices.ContainsFunc(r.grants, func(g grant) bool {
		return slices.Contains(rights, g.right) && r.Allows(key, g.right, g.name)
	})
}

func (r *rules) allow(key identity.PublicKey, name protocols.Name, rights ...protocols.Right) {
	for _, right := range rights {
		r.grants = append(r.grants, grant{key, right, name})
	}
}

// send puts a server's frames on the network. They go through the real codec.
func (c *cluster) send(from *server, frames []replica.Frame) {
	for _, f := range frames {
		message := c.decode(from, f)
		if message == nil {
			continue
		}
		if c.tap != nil {
			c.tap(f)
		}
		if last := from.withholding; last != nil && f.Channel == replica.Send {
			b, _ := brb.ParseBatch(c.committee, f.Data)
			last.batches = append(last.batches, b)
		}
		if from.liar == nil {
			c.checkFrame(from, f)
			c.traffic.frames += f.To.Len()
			c.traffic.bytes += f.To.Len() * len(f.Data)
		}
		for m := range f.To.Without(from.id).Members() {
			if c.cut[from.id].Has(m) || c.drop != nil && c.drop(from.id, m, f.Channel) {
				continue
			}
			hear := func() { c.servers[m].hear(from.id, f, message) }
			arrive := func() { c.carry(func() { c.servers[m].cross(from.id, len(f.Data), hear) }) }
			if last := from.withholding; last != nil && last.to.Has(m) {
				last.frames = append(last.frames, arrive)
			} else {
				c.after(c.lag[f.Channel], arrive)
			}
		}
	}
}

func (c *cluster) decode(from *server, f replica.Frame) *replica.Message {
	isSigned := f.Channel == replica.Send || f.Channel == replica.Change
	if isSigned && c.sends[string(f.Data)] != nil {
		return c.sends[string(f.Data)]
	}
	message, err := replica.Decode(c.committee, f.Channel, f.Data)
	if err != nil && from.liar == nil {
		c.failf("server %d sent a bad frame: %v", from.id, err)
	}
	if isSigned {
		c.sends[string(f.Data)] = message
	}
	return message
}

// partition cuts a group off from the rest, in both directions.
func (c *cluster) partition(group identity.MemberSet) {
	c.notef("partition %b", group)
	for m := range c.committee.All().Members() {
		if group.Has(m) {
			c.cut[m] |= c.committee.All() &^ group
		} else {
			c.cut[m] |= group
		}
	}
}

// reconnect mends every link. What was sent meanwhile stays lost.
func (c *cluster) reconnect() {
	c.notef("reconnect")
	for _, s := range c.servers {
		for m := range c.cut[s.id].Members() {
			s.input(func() { s.replica.Connected(m) })
			s.orderer.input(func() { s.orderer.machine.Connected(m) })
		}
		c.cut[s.id] = 0
	}
	c.drop = nil
}
