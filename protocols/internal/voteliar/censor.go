package voteliar

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
)

// A censor leads promptly, but leaves half of all requests out for good. It serves no decisions.
type censor struct{ *honest }

// Censored reports whether a censor leaves a request out.
func Censored(r *protocols.Request) bool { return r.Digest[0]%2 == 1 }

func (c censor) Send(f order.Frame) []order.Frame {
	frame := decode(f.Data)
	if frame.GetDecisions() != nil {
		return nil
	}
	metadata, requests := c.open(frame)
	if len(requests) == 0 {
		return []order.Frame{f}
	}
	requests = slices.DeleteFunc(requests, func(r order.Admitted) bool { return Censored(r.Request) })
	if len(requests) == 0 {
		return nil
	}
	return c.campaign(f.To, frame.GetProposal().GetRound(), order.NewValue(metadata, requests))
}
