package client

import (
	"context"
	"sync"
	"time"

	"github.com/bdso-project/bdso/protocols"
)

const (
	// requestBytes is how many bytes of records an import puts under one signature.
	requestBytes = 256 << 10
	// pipelineDepth and pipelineBytes bound the requests that an import has in
	// flight. They keep it well inside a server's budget for one key.
	pipelineDepth = 16
	pipelineBytes = 4 << 20
	// gatherTime is how long records wait for company while earlier ones are in flight.
	gatherTime = 10 * time.Millisecond
)

// A pipeline turns a stream of records into requests, several in flight at once.
// With nothing in flight it sends what it has at once, so a slow source is never
// held back, and a fast one gets large requests.
type pipeline struct {
	// depth is the most requests in flight, and requestBytes when one is full.
	depth, requestBytes int
	// fill sends only full requests and the last, so that the same records are always
	// grouped in the same way.
	fill bool
	// These are called in the order of the records.
	sign  func(records [][]byte) (protocols.VerifiedRequest, error)
	write func(*protocols.Request) pendingWrite
	done  func(r *protocols.Request, first uint64) error
}

type flight struct {
	request *protocols.Request
	// first is set before result yields.
	first  uint64
	result chan error
}

// gathered is the records that are in no request yet.
type gathered struct {
	source      <-chan []byte
	records     [][]byte
	size, limit int
	// err is why the source was given up before its end.
	err error
}

func (g *gathered) full() bool {
	return g.size >= g.limit || len(g.records) >= protocols.MaxRequestRecords
}

// take adds a record just received, and then all that can be had without waiting.
func (g *gathered) take(record []byte, open bool) {
	for {
		g.err = invalid(protocols.CheckRecordSize(len(record)))
		if !open || g.err != nil {
			g.source = nil
			return
		}
		g.records = append(g.records, record)
		g.size += len(record)
		if g.full() {
			return
		}
		select {
		case record, open = <-g.source:
		default:
			return
		}
	}
}

// cut removes the records of one request.
func (g *gathered) cut() [][]byte {
	records := g.records
	g.records = nil
	if n := len(records) - 1; g.size > protocols.MaxRecordSize {
		g.records = [][]byte{records[n]}
		g.size = len(records[n])
		return records[:n]
	}
	g.size = 0
	return records
}

func (p pipeline) run(ctx context.Context, source <-chan []byte) error {
	var writers sync.WaitGroup
	defer writers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		g         = gathered{source: source, limit: p.requestBytes}
		flights   []*flight
		inFlight  int
		gathering <-chan time.Time
		overdue   bool
	)
	for g.source != nil || len(g.records) > 0 || len(flights) > 0 {
		ripe := len(g.records) > 0 && (g.full() || g.source == nil || !p.fill && (overdue || len(flights) == 0))
		if ripe && len(flights) < p.depth && inFlight < pipelineBytes {
			signed, err := p.sign(g.cut())
			if err != nil {
				return err
			}
			request := signed.Request()
			f := &flight{request: request, result: make(chan error, 1)}
			wait := p.write(request)
			writers.Go(func() {
				var err error
				f.first, err = wait(ctx)
				f.result <- err
			})
			flights = append(flights, f)
			inFlight += len(request.Bytes)
			gathering = nil
			overdue = false
			continue
		}
		// Each case below is switched off by leaving its channel nil.
		var input <-chan []byte
		if !g.full() {
			input = g.source
		}
		if len(g.records) > 0 && gathering == nil {
			gathering = time.After(gatherTime)
		}
		oldest := chan error(nil)
		cancelled := ctx.Done()
		if len(flights) > 0 {
			oldest = flights[0].result
			cancelled = nil // The write itself reports why it ended.
		}
		select {
		case record, open := <-input:
			g.take(record, open)
		case <-gathering:
			overdue = true
		case err := <-oldest:
			if err == nil {
				err = p.done(flights[0].request, flights[0].first)
			}
			if err != nil {
				return err
			}
			inFlight -= len(flights[0].request.Bytes)
			flights[0] = nil
			flights = flights[1:]
		case <-cancelled:
			return ctx.Err()
		}
	}
	return g.err
}
