// Package rounds does a client's I/O. A round asks servers, and asks again, until an exchange has the replies that
// it needs. What those are is up to the [protocols.Exchange].
package rounds

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// ErrClosed means that the client's tasks have stopped.
var ErrClosed = errors.New("the client is closed")

// Config is what [Servers] are made from.
type Config struct {
	Committee *identity.Committee
	// Open dials a server if need be, and opens a stream that has been welcomed.
	Open  func(context.Context, identity.Member, protocol.ID) (*transport.Stream, error)
	Tasks *tasks.Group
	// Timeout is how long a round may take, unless its plan says otherwise.
	Timeout time.Duration
	// Observe, if it is set, is told of each reply that is corrupt.
	Observe func(identity.Member, protocols.LieKind)
}

// Servers are a cluster's, as one client reaches them. They are safe for concurrent use.
type Servers struct {
	Config
	// Each protocol has a lane to each member.
	Writes, Reads, Carries []*Lane

	link congestion
	// reached is set once any server has welcomed a stream.
	reached atomic.Bool
}

// New connects to no server until it is asked something.
func New(c Config) *Servers {
	s := &Servers{Config: c}
	for m := range c.Committee.All().Members() {
		s.Writes = append(s.Writes, newLane(s, m, transport.WriteProtocol))
		s.Reads = append(s.Reads, newLane(s, m, transport.ReadProtocol))
		s.Carries = append(s.Carries, newLane(s, m, transport.CarryProtocol))
	}
	return s
}

// A Failure is a round that was refused, or that ran out of time.
type Failure struct {
	// Refusal is set if f+1 servers, and so a correct one, have refused for one reason. It is
	// [protocols.WrongCluster] only if no server of this cluster has ever been reached, and so none has the call.
	Refusal *protocols.Refusal
	// Problems has the servers at fault.
	Problems map[identity.Member]string
	// Cause is the context's error, if its deadline ended the round.
	Cause error
	// Conflicted says that some server, though not f+1, spoke of a conflict.
	Conflicted bool
}

func (f *Failure) Error() string { return fmt.Sprint("the round has failed: ", f.Problems) }
