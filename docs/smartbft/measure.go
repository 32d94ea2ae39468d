package main

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"
)

const (
	// window is how many requests are in flight for the rate, and burst how many go in one write.
	window = 3 * batchSize
	burst  = 100
	// For each second of its span, so many requests are signed ahead. A span ends early if it runs out.
	latencyRequests = 1000
	rateRequests    = 30_000
)

type figures struct {
	// latencies are in rising order.
	latencies []time.Duration
	// counted requests were stored in the time took.
	counted     int
	took        time.Duration
	serversLeft int
}

func (f figures) millis(percentile int) float64 {
	return f.latencies[len(f.latencies)*percentile/100].Seconds() * 1000
}

// measure starts the servers and times them. The end of the context kills them, which ends every wait.
func measure(ctx context.Context, s spans) (f figures, err error) {
	dir, err := os.MkdirTemp("", "bdso-smartbft-")
	if err != nil {
		return f, err
	}
	c := &client{changed: make(chan struct{}, 1)}
	defer c.close()
	servers := &processes{dir: dir}
	defer func() { err = errors.Join(err, servers.close()) }()
	if err := servers.start(ctx); err != nil {
		return f, err
	}
	if err := c.connect(servers.ports); err != nil {
		return f, err
	}
	forLatency := 1 + int(s.latency.Seconds()*latencyRequests)
	forRate := 2*window + int(s.rate.Seconds()*rateRequests)
	c.requests, err = signRequests(ctx, forLatency+forRate)
	if err != nil {
		return f, err
	}
	f.latencies, err = c.timeEach(ctx, s.latency, forLatency)
	if err != nil {
		return f, err
	}
	f.counted, f.took, err = c.saturate(ctx, s.rate)
	f.serversLeft = serverCount - int(c.stopped.Load())
	return f, err
}

// timeEach sends one request at a time, and returns their latencies in rising order. There is at least one.
func (c *client) timeEach(ctx context.Context, span time.Duration, most int) ([]time.Duration, error) {
	var took []time.Duration
	end := time.Now().Add(span)
	for len(took) == 0 || len(took) < most && time.Now().Before(end) {
		began := time.Now()
		if err := c.send(1); err != nil {
			return nil, err
		}
		for c.stored() < c.sent {
			if err := c.awaitChange(ctx); err != nil {
				return nil, err
			}
		}
		took = append(took, time.Since(began))
	}
	slices.Sort(took)
	return took, nil
}

// A mark is the moment at which the number of stored requests rose.
type mark struct {
	stored int
	at     time.Time
}

// saturate keeps the window full, and counts the steady part alone: from the first block after a quarter of the run,
// to the last. Both ends are at a block, so no time is counted whose work is not.
func (c *client) saturate(ctx context.Context, span time.Duration) (counted int, took time.Duration, _ error) {
	began := time.Now()
	warmAt := c.sent + c.unsent()/4
	var first mark
	last := mark{stored: c.stored()}
	for {
		now := mark{c.stored(), time.Now()}
		elapsed := now.at.Sub(began)
		if now.stored > last.stored {
			last = now
			isWarm := elapsed > span/4 || now.stored > warmAt
			if isWarm && first.at.IsZero() {
				first = now
			}
		}
		hasFigure := !first.at.IsZero() && last.stored > first.stored
		if hasFigure && (elapsed > span || c.unsent() < burst) {
			return last.stored - first.stored, last.at.Sub(first.at), nil
		}
		var err error
		if c.sent-now.stored < window && c.unsent() >= burst {
			err = c.send(burst)
		} else {
			err = c.awaitChange(ctx)
		}
		if err != nil {
			return 0, 0, err
		}
	}
}
