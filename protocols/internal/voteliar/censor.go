package voteliar

import (
	"slices"

	"github.com/bdso-project/bdso/protocols/internal/order"
)

// A censor leads promptly, but leaves half of all requests out for good. It serves no decisions.
type censor struct{ *honest }

func (c censor) Send(f order.Frame) []order.Frame {
	frame := decode(f.Data)
	if frame.GetDecisions() != nil {
		return nil
	}
	metadata, requests := c.open(frame)
	if len(requests) == 0 {
		return []order.Frame{f}
	}
	requests = slices.DeleteFunc(requests, func(r order.Admitted) bool { return r.Request.Digest[0]%2 == 1 })
	if len(requests) == 0 {
		return nil
	}
	return c.campaign(f.To, frame.GetProposal().GetRound(), order.NewValue(metadata, requests))
}
