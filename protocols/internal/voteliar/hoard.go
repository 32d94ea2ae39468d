package voteliar

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
)

// A hoarder shows each of its frames to some members at once, and plays it to the rest late or never.
// It claims to be far ahead, so that others fetch from it.
type hoarder struct {
	*honest
	now  protocols.Tick
	held []heldFrame
}

type heldFrame struct {
	order.Frame
	until protocols.Tick
}

func (h *hoarder) Send(f order.Frame) []order.Frame {
	if frame := decode(f.Data); frame.GetReport() != nil {
		frame.GetReport().Stored += 1000
		return []order.Frame{encode(f.To, frame)}
	}
	late := f
	late.To = h.someOf(f.To)
	if h.rng.IntN(4) > 0 {
		h.held = append(h.held, heldFrame{late, h.now + protocols.Tick(h.rng.IntN(2*protocols.TicksPerSecond))})
	}
	f.To &^= late.To
	return []order.Frame{f}
}

func (h *hoarder) Tick() (due []order.Frame) {
	h.now++
	h.held = slices.DeleteFunc(h.held, func(f heldFrame) bool {
		if f.until <= h.now {
			due = append(due, f.Frame)
		}
		return f.until <= h.now
	})
	return due
}
