package client

import (
	"errors"
	"fmt"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
)

// Every error of a call matches one of these with [errors.Is], or else is the
// context's, the journal's or the caller's own.
var (
	// ErrInvalid means that an argument is bad. Nothing was sent for it.
	ErrInvalid = errors.New("invalid argument")
	// ErrNotFound means that there is no such record, entry or completed deal.
	ErrNotFound = errors.New("not found")
	// ErrNoQuorum means that too few servers answered in time. A write may still
	// take effect. A [*ClusterError] in the error names the servers at fault.
	ErrNoQuorum = errors.New("no quorum")
	// ErrRefused means that f+1 servers, and so a correct one, said no, or would have.
	// If they were asked, the error is a [*ClusterError].
	ErrRefused = errors.New("refused")
	// ErrDenied is the kind of [ErrRefused] that access rules cause.
	ErrDenied = fmt.Errorf("%w: access denied", ErrRefused)
	// ErrConflict is the kind of [ErrRefused] that a ledger's owner gets for signing two
	// entries for one index.
	ErrConflict = fmt.Errorf("%w: conflict", ErrRefused)
	// ErrWrongCluster means that the servers at the cluster file's addresses belong
	// to another cluster. The error is a [*ClusterError].
	ErrWrongCluster = errors.New("wrong cluster")
	// ErrClosed means that the client is closed.
	ErrClosed = rounds.ErrClosed
)

// A ClusterError says which servers made a call fail, and how.
type ClusterError struct {
	// Kind is [ErrNoQuorum], [ErrWrongCluster], or a kind of [ErrRefused].
	Kind    error
	Servers []ServerError
	// cause is the context's error, if its deadline ended the call.
	cause error
	// conflicted says that some server, though not f+1, spoke of a conflict.
	conflicted bool
	// shared says that the call left a request that goes on for others, so no server is at fault yet.
	shared bool
}

// A ServerError is what went wrong with one server.
type ServerError struct {
	Name string
	Key  identity.PublicKey
	// Problem is a few words of printable text.
	Problem string
}

// Error names each server with its problem, on one line.
func (e *ClusterError) Error() string {
	if e.shared {
		return e.Kind.Error() + ": the write did not finish in time"
	}
	if len(e.Servers) == 0 {
		return e.Kind.Error() + ": the servers answered, but did not come to agree in time"
	}
	var text strings.Builder
	text.WriteString(e.Kind.Error() + ": ")
	for i, s := range e.Servers {
		fmt.Fprintf(&text, "%s (%s)", s.Name, s.Key)
		switch {
		case i+1 == len(e.Servers):
			text.WriteString(": " + s.Problem)
		case e.Servers[i+1].Problem == s.Problem:
			text.WriteString(", ")
		default:
			text.WriteString(": " + s.Problem + "; ")
		}
	}
	return text.String()
}

// Unwrap returns the kind, and the context's error if there is one.
func (e *ClusterError) Unwrap() []error {
	if e.cause == nil {
		return []error{e.Kind}
	}
	return []error{e.Kind, e.cause}
}

type invalidError struct{ error }

func (e invalidError) Unwrap() error { return e.error }

func (invalidError) Is(target error) bool { return target == ErrInvalid }

// invalid makes an error match [ErrInvalid], and leaves its text alone.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return invalidError{err}
}

func asRefusal(err error) (*protocols.Refusal, bool) { return errors.AsType[*protocols.Refusal](err) }
