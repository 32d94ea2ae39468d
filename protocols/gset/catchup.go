package gset

import (
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Point is how far a server has come: in the broadcast, and in ordering.
type Point struct {
	Cut    brb.Cut
	Height uint64
}

// Covers reports whether a point is at or past another.
func (p Point) Covers(other Point) bool {
	return other.Cut.Ahead(p.Cut) == 0 && other.Height <= p.Height
}

// Proto returns the point as it travels.
func (p Point) Proto() *pb.Point {
	return &pb.Point{Progress: p.Cut.Progress().Proto(), Height: p.Height}
}

// ParsePoint undoes [Point.Proto].
func ParsePoint(committee *identity.Committee, m *pb.Point) (Point, error) {
	progress, err := brb.ParseProgress(committee, m.GetProgress())
	return Point{progress.Cut(), m.GetHeight()}, err
}

// Vouched returns a point that every correct server will reach, given those of some different servers.
func Vouched(committee *identity.Committee, points []Point) Point {
	cuts := make([]brb.Cut, committee.N())
	heights := make([]uint64, committee.N())
	for i, p := range points {
		cuts[i] = p.Cut
		heights[i] = p.Height
	}
	slices.Sort(heights)
	return Point{brb.Vouched(committee, cuts), heights[len(heights)-committee.OneCorrect()]}
}

// covered counts the points that p covers.
func (p Point) covered(points map[identity.Member]Point) (count int) {
	for _, other := range points {
		if p.Covers(other) {
			count++
		}
	}
	return count
}

var statusQuery = pb.Marshal(&pb.Query{Of: &pb.Query_Status{Status: &pb.Empty{}}})

// A survey asks servers how far they have come, again and again.
//
// A write that Q servers had stored when it began lies within any point that covers the first answers of Q servers,
// since one of those is correct and had stored it. A liar can name a point that nobody reaches, but the correct
// servers are a quorum.
type survey struct {
	committee     *identity.Committee
	first, latest map[identity.Member]Point
	// heights says that ordered ledgers matter.
	heights bool
}

func newSurvey(committee *identity.Committee, heights bool) survey {
	return survey{committee, map[identity.Member]Point{}, map[identity.Member]Point{}, heights}
}

// Ask returns the query.
func (s survey) Ask(identity.Member) []byte { return statusQuery }

// Hear takes a server's status.
func (s survey) Hear(from identity.Member, reply *pb.Reply) error {
	progress, err := brb.ParseProgress(s.committee, reply.GetStatus().GetProgress())
	if err != nil || reply.GetStatus() == nil {
		return protocols.ErrWrongReply
	}
	p := Point{Cut: progress.Cut()}
	if s.heights {
		p.Height = reply.GetStatus().GetHeight()
	}
	if _, isHeard := s.first[from]; !isHeard {
		s.first[from] = p
	}
	s.latest[from] = p
	return nil
}

// CatchUp is the [protocols.Exchange] by which a server waits until it holds all that a default read would show. It is
// run with the other members.
type CatchUp struct {
	survey
	own func() Point
}

// NewCatchUp begins a wait. Own returns how far the server has come, on its disk.
func NewCatchUp(committee *identity.Committee, heights bool, own func() Point) *CatchUp {
	return &CatchUp{newSurvey(committee, heights), own}
}

// Done reports whether the server has come as far as a quorum had, itself included.
func (c *CatchUp) Done() bool { return c.own().covered(c.first)+1 >= c.committee.Quorum() }

// Horizon is the [protocols.Exchange] by which a client finds a point that covers all that Q servers had stored when it
// began. It ends once Q servers have come that far, so that a default read shows all that lies within.
type Horizon struct {
	survey
	// opening is what each server is asked first.
	opening []byte
	// Point is nil until it is chosen.
	Point *Point
	// Tickets has what servers gave with a first answer that Point covers.
	Tickets map[identity.Member][]byte
}

// NewHorizon begins a search for a point in the broadcast.
func NewHorizon(committee *identity.Committee) *Horizon {
	return &Horizon{survey: newSurvey(committee, false), opening: statusQuery, Tickets: map[identity.Member][]byte{}}
}

// NewMark is like [NewHorizon] for an export. Each server first notes its time, catches up and gives a ticket.
func NewMark(committee *identity.Committee) *Horizon {
	h := NewHorizon(committee)
	h.heights = true
	h.opening = pb.Marshal(&pb.Query{Of: &pb.Query_Mark{Mark: &pb.Empty{}}})
	return h
}

// Ask returns the query for a server.
func (h *Horizon) Ask(to identity.Member) []byte {
	if _, isHeard := h.first[to]; !isHeard {
		return h.opening
	}
	return statusQuery
}

// Hear takes a server's status.
func (h *Horizon) Hear(from identity.Member, reply *pb.Reply) error {
	if reply.GetAccepted() != nil { // It is catching up.
		return nil
	}
	_, wasHeard := h.first[from]
	if err := h.survey.Hear(from, reply); err != nil {
		return err
	}
	if vouched := h.vouched(); h.Point == nil && vouched.covered(h.first) >= h.committee.Quorum() {
		h.Point = &vouched
	}
	if !wasHeard {
		h.Tickets[from] = reply.GetStatus().GetTicket()
	}
	for m, first := range h.first {
		if h.Point != nil && !h.Point.Covers(first) {
			delete(h.Tickets, m)
		}
	}
	return nil
}

func (h *Horizon) vouched() Point { return Vouched(h.committee, slices.Collect(maps.Values(h.latest))) }

// Done reports whether a quorum has reached the point.
func (h *Horizon) Done() bool {
	reached := 0
	for _, p := range h.latest {
		if h.Point != nil && p.Covers(*h.Point) {
			reached++
		}
	}
	return reached >= h.committee.Quorum()
}
