package gateway

import (
	"cmp"
	"encoding/json"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// keepAlive is how often a stream of events gets a comment, by which a caller that has left is noticed.
const keepAlive = 15 * time.Second

var errTooManyStreams = problem{http.StatusServiceUnavailable, "overloaded", "too many streams of events are open"}

// An event is the text of one, as it is sent.
type event string

// newEvent takes the ID that resumes after the event. A record's has no kind.
func newEvent[T any](kind, id string, value T) event {
	data, _ := json.Marshal(value)
	text := "id: " + id + "\ndata: " + string(data) + "\n\n"
	if kind != "" {
		text = "event: " + kind + "\n" + text
	}
	return event(text)
}

func events[T any](values iter.Seq2[T, error], convert func(T) event) iter.Seq2[event, error] {
	return func(yield func(event, error) bool) {
		for value, err := range values {
			if err != nil {
				yield("", err)
				return
			}
			if !yield(convert(value), nil) {
				return
			}
		}
	}
}

// stream sends server-sent events. What check finds wrong gets a proper status, and a later failure is a last event,
// "problem".
func (g *Gateway) stream(
	w http.ResponseWriter, r *http.Request, check func() error, events iter.Seq2[event, error],
) error {
	open := g.streams.Add(1)
	defer g.streams.Add(-1)
	var err error = errTooManyStreams
	if open <= maxStreams {
		err = check()
	}
	// A browser gives up for good on any status but 200, and tries again by itself when a stream ends.
	if err != nil && (problemOf(err).status < http.StatusInternalServerError || !isEventSource(r)) {
		return err
	}
	w.Header().Set("Content-Type", "text/event-stream")
	if r.Method == http.MethodHead {
		return nil
	}
	out := newEventWriter(w)
	defer out.end()
	if err == nil {
		err = out.sendAll(events)
	}
	if err != nil {
		data, _ := json.Marshal(problemJSON{problemOf(err)})
		_ = out.write("event: problem\ndata: " + string(data) + "\n\n")
	}
	return nil
}

func isEventSource(r *http.Request) bool {
	return slices.ContainsFunc(r.Header.Values("Accept"), func(accepted string) bool {
		return strings.Contains(accepted, "text/event-stream")
	})
}

// An eventWriter waits for its reader however slow that is. It holds one page of records meanwhile.
type eventWriter struct {
	mu sync.Mutex
	// w is nil once the stream has ended.
	w     http.ResponseWriter
	timer *time.Timer
}

func newEventWriter(w http.ResponseWriter) *eventWriter {
	out := &eventWriter{w: w}
	out.timer = time.AfterFunc(keepAlive, out.comment)
	out.comment()
	return out
}

func (e *eventWriter) comment() {
	if err := e.write(":\n\n"); err == nil {
		e.timer.Reset(keepAlive)
	}
}

func (e *eventWriter) sendAll(events iter.Seq2[event, error]) error {
	for event, err := range events {
		if err != nil {
			return err
		}
		if err := e.write(string(event)); err != nil {
			return err
		}
	}
	return nil
}

func (e *eventWriter) write(text string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.w == nil {
		return io.ErrClosedPipe
	}
	_, err := io.WriteString(e.w, text)
	return cmp.Or(err, http.NewResponseController(e.w).Flush())
}

func (e *eventWriter) end() {
	e.timer.Stop()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.w = nil
}
