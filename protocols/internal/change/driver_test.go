package change

import (
	"errors"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

// drive gives a driver each server's state at each tick, until it has prepared an attempt or given up.
func drive(t *testing.T, d *Driver, stateOf func(identity.PublicKey) *pb.ChangeState) {
	t.Helper()
	for d.step < Pausing {
		if d.now > maxTeaching {
			t.Fatalf("it is still at step %d", d.step)
		}
		for _, key := range d.Servers() {
			if err := d.Hear(key, &pb.Reply{Of: &pb.Reply_Change{Change: stateOf(key)}}); err != nil {
				t.Fatal(err)
			}
		}
		d.Tick()
	}
}

func TestANewServerThatOnlySaysThatItLearnsIsNotAwaitedForEver(t *testing.T) {
	for n, want := range map[int]Step{1: Overdue, 4: Pausing} { // The new quorum needs it, or does not.
		c := fixture.NewCluster(n)
		d := NewDriver(approved(c, draft(c), c.Keys...), c.Keys[0])
		drive(t, d, func(key identity.PublicKey) *pb.ChangeState {
			if key == newcomer.Public() {
				return &pb.ChangeState{Stage: Learning, Learned: uint64(d.now)}
			}
			return &pb.ChangeState{Point: &pb.Point{}}
		})
		if d.step != want || d.now != maxTeaching {
			t.Errorf("with %d members, it came to step %d after %d ticks", n, d.step, d.now)
		}
	}
}

func TestAMemberThatIsReadyAndBusyByTurnsIsNamed(t *testing.T) {
	c := fixture.NewCluster(4)
	d := NewDriver(approved(c, draft(c), c.Keys...), c.Keys[0])
	fickle := c.Key(3)
	drive(t, d, func(key identity.PublicKey) *pb.ChangeState {
		if key == fickle && d.now%2 == 1 {
			return &pb.ChangeState{Stage: Draining}
		}
		return &pb.ChangeState{}
	})
	isNamed := slices.Equal(d.awaited, []identity.PublicKey{fickle})
	if d.step != Overdue || d.now > 10*protocols.TicksPerSecond || !isNamed {
		t.Errorf("it came to step %d after %d ticks, and awaits %v", d.step, d.now, d.awaited)
	}
}

func TestWritesDoNotPauseForAMemberThatCannotReachTheOrderedHeight(t *testing.T) {
	c := fixture.NewCluster(4)
	for height := range uint64(2) {
		d := NewDriver(approved(c, draft(c), c.Keys...), c.Keys[0])
		var err error
		for range 3 {
			for _, key := range d.Servers() {
				s := &pb.ChangeState{Point: gset.Point{Height: height}.Proto()}
				if key == c.Key(0) {
					s = &pb.ChangeState{Point: &pb.Point{}, Unordered: true}
				}
				err = errors.Join(err, d.Hear(key, &pb.Reply{Of: &pb.Reply_Change{Change: s}}))
			}
			d.Tick()
		}
		if isHeldUp := height > 0; errors.Is(err, errUnordered) != isHeldUp || (d.step == Reaching) != isHeldUp {
			t.Errorf("at height %d, it came to step %d, with %v", height, d.step, err)
		}
	}
}

func TestAnAttemptThatIsCalledOffBlamesOnlyWhoHeldItUp(t *testing.T) {
	c := fixture.NewCluster(4)
	m := draft(c)
	m.Members, m.F = m.GetMembers()[:3], 0
	d := NewDriver(approved(c, m, c.Keys...), c.Keys[0])
	drive(t, d, func(identity.PublicKey) *pb.ChangeState { return &pb.ChangeState{} })
	starter := c.Key(0)
	for _, s := range []*pb.ChangeState{{Stage: Drained, Plan: d.plan.ID[:], Starter: starter[:]}, {CalledOff: 1}} {
		for member := range c.All().Without(3).Members() {
			if err := d.Hear(c.Key(member), &pb.Reply{Of: &pb.Reply_Change{Change: s}}); err != nil {
				t.Fatal(err)
			}
		}
	}
	if d.step != CalledOff || !slices.Equal(d.awaited, []identity.PublicKey{c.Key(3)}) {
		t.Errorf("at step %d it names %v", d.step, d.awaited)
	}
}
