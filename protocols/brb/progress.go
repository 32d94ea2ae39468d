package brb

import (
	"cmp"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Progress is the last slot that a server has delivered from each origin.
type Progress []Slot

// Proto returns the progress as it travels.
func (p Progress) Proto() *pb.Progress {
	m := &pb.Progress{Delivered: make([]*pb.Slot, len(p))}
	for i, slot := range p {
		m.Delivered[i] = slot.Proto()
	}
	return m
}

// ParseProgress checks a peer's progress.
func ParseProgress(committee *identity.Committee, m *pb.Progress) (Progress, error) {
	if len(m.GetDelivered()) > committee.N()*MaxIncarnations {
		return nil, errors.New("the progress names too many origins")
	}
	p := make(Progress, len(m.GetDelivered()))
	for i, slot := range m.GetDelivered() {
		var err error
		p[i], err = ParseSlot(committee, slot)
		if err != nil {
			return nil, err
		}
	}
	return p, nil
}

// A Cut is a progress that can be looked up: the last number of each origin.
type Cut map[Origin]uint64

// Cut returns the progress as a cut. If it names an origin twice, the last counts.
func (p Progress) Cut() Cut {
	cut := make(Cut, len(p))
	for _, slot := range p {
		cut[slot.Origin] = slot.Number
	}
	return cut
}

// Progress returns the cut's slots in the order of their origins.
func (c Cut) Progress() Progress {
	p := make(Progress, 0, len(c))
	for origin, number := range c {
		if number > 0 {
			p = append(p, origin.At(number))
		}
	}
	slices.SortFunc(p, func(a, b Slot) int {
		return cmp.Or(cmp.Compare(a.Member, b.Member), cmp.Compare(a.Incarnation, b.Incarnation))
	})
	return p
}

// Ahead returns how many batches the cut has that another lacks. It stops counting before it could overflow.
func (c Cut) Ahead(of Cut) (batches uint64) {
	for origin, number := range c {
		batches = min(batches+number-min(number, of[origin]), maxNumber)
	}
	return batches
}

// Vouched returns, for each origin, the (f+1)th highest of what different members have
// reported. A correct member has delivered that much, so all will.
func Vouched(committee *identity.Committee, reports []Cut) Cut {
	numbers := map[Origin][]uint64{}
	for _, report := range reports {
		for origin, number := range report {
			numbers[origin] = append(numbers[origin], number)
		}
	}
	cut := Cut{}
	for origin, reported := range numbers {
		slices.Sort(reported)
		if len(reported) >= committee.OneCorrect() {
			cut[origin] = reported[len(reported)-committee.OneCorrect()]
		}
	}
	return cut
}
