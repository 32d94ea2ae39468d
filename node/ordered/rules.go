package ordered

import (
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// rules is the orderer as [loop.Rules]. It belongs to the loop's goroutine.
type rules struct {
	*replica.Orderer
	config Config
	health *healthBoard
}

func (r rules) Submit(w *loop.Write) *protocols.Outcome { return r.Orderer.Submit(w.Request) }

func (r rules) Tick() {
	if r.config.Arriving != nil {
		r.SetArriving(r.config.Arriving())
	}
	r.Orderer.Tick()
}

func (r rules) Flush() (loop.Output, error) {
	if r.config.Recovery != nil {
		if recovery := r.config.Recovery(); recovery.Informed {
			r.SetLife(recovery.Life)
		}
	}
	if r.config.Hold != nil {
		r.SetHold(r.config.Hold())
	}
	out, err := r.Orderer.Flush()
	if err != nil {
		return loop.Output{}, err
	}
	settled := make([]replica.Settlement, len(out.Settled))
	for i, s := range out.Settled {
		settled[i] = replica.Settlement(s)
	}
	publish := func() {
		r.health.publish(r.Health())
		r.send(out.Frames)
		if out.Decided > 0 {
			r.config.Applied(out.Appended)
		}
	}
	return loop.Output{Settled: settled, Urgent: true, Quiet: out.Quiet, Publish: publish}, nil
}

func (r rules) send(frames []replica.OrderFrame) {
	for _, f := range frames {
		channel := Channel(f.Channel)
		if channel != SmartBFT {
			r.config.Send(f.To, channel, f.Data)
		} else if r.config.SendSmartBFT != nil {
			r.config.SendSmartBFT(f.To, f.Data)
		}
	}
}
