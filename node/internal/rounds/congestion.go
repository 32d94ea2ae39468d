package rounds

import (
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
)

const (
	// margin is how many times as long as a correct server's frame another's may take.
	margin = 4
	// benefit is what a server gets for having begun to answer, before any other has been seen to be slow.
	benefit = 500 * time.Millisecond
	// stillMoving is the longest that a slow frame counts as moving after bytes of it have.
	stillMoving = 5 * time.Second
)

// congestion tells a slow link from a slow liar. The link is slow if frames to or from f+1 servers, and so a correct
// one, have lately been; liars alone can then make nobody wait longer.
type congestion struct {
	mu     sync.Mutex
	frames [identity.MaxMembers]slowFrame
}

// A slowFrame is a server's longest lately. It had lasted so long at notedAt; any of its frames last moved at movedAt.
type slowFrame struct {
	lasted           time.Duration
	notedAt, movedAt time.Time
}

func (f slowFrame) remembered() time.Duration {
	if time.Since(f.notedAt) > stillMoving+2*margin*f.lasted {
		return 0
	}
	return f.lasted
}

// note says that more of a frame has crossed, after so long.
func (c *congestion) note(m identity.Member, lasted time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := &c.frames[m]
	f.movedAt = time.Now()
	if lasted >= f.remembered() {
		f.lasted = lasted
		f.notedAt = f.movedAt
	}
}

// allowance returns how much longer than usual a call may take. It is 0 on a fast link, and if no bytes are moving to
// or from any of the servers that are awaited.
func (c *congestion) allowance(committee *identity.Committee, awaited identity.MemberSet) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	isMoving := false
	for m := range awaited.Members() {
		isMoving = isMoving || time.Since(c.frames[m].movedAt) < min(stillMoving, recheck+c.frames[m].lasted)
	}
	if !isMoving {
		return 0
	}
	var lasted []time.Duration
	for m := range committee.All().Members() {
		lasted = append(lasted, c.frames[m].remembered())
	}
	slices.Sort(lasted)
	return margin * lasted[len(lasted)-committee.OneCorrect()]
}
