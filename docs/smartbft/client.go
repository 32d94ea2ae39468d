package main

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// oneCorrect is how many servers must have stored a request before the client believes it: f+1.
	oneCorrect = 2
	// patience is how long the client waits for word from any server.
	patience = 20 * time.Second
)

var errStalled = errors.New("the servers stopped making progress")

// A client sends requests to the leader, and follows the size of every server's set.
type client struct {
	conns    []net.Conn
	requests []request
	sent     int

	sizes   [serverCount]atomic.Int64
	stopped atomic.Int64
	changed chan struct{}
}

// connect returns once every server is running.
func (c *client) connect(ports []int) error {
	for i, port := range ports {
		conn, err := net.DialTCP("tcp", nil, loopback(port))
		if err != nil {
			return err
		}
		c.conns = append(c.conns, conn)
		if _, err := conn.Write(frame{kind: kindSubscribe}.appendTo(nil)); err != nil {
			return err
		}
		if _, err := readSize(conn); err != nil {
			return err
		}
		go c.follow(conn, &c.sizes[i])
	}
	return nil
}

func (c *client) close() {
	for _, conn := range c.conns {
		_ = conn.Close()
	}
}

func readSize(conn io.Reader) (int64, error) {
	var size [8]byte
	_, err := io.ReadFull(conn, size[:])
	return int64(binary.BigEndian.Uint64(size[:])), err
}

func (c *client) follow(conn io.Reader, latest *atomic.Int64) {
	for {
		size, err := readSize(conn)
		if err != nil {
			c.stopped.Add(1)
			return
		}
		latest.Store(size)
		select {
		case c.changed <- struct{}{}:
		default:
		}
	}
}

// stored is how many requests oneCorrect servers have stored.
func (c *client) stored() int {
	var sizes [serverCount]int64
	for i := range sizes {
		sizes[i] = c.sizes[i].Load()
	}
	slices.Sort(sizes[:])
	return int(sizes[serverCount-oneCorrect])
}

func (c *client) unsent() int { return len(c.requests) - c.sent }

// send sends the next requests in one write.
func (c *client) send(count int) error {
	var buffer []byte
	for _, r := range c.requests[c.sent : c.sent+count] {
		buffer = frame{kind: kindRequest, payload: r}.appendTo(buffer)
	}
	c.sent += count
	_, err := c.conns[0].Write(buffer)
	return err
}

// awaitChange waits until some server has stored more.
func (c *client) awaitChange(ctx context.Context) error {
	select {
	case <-c.changed:
		return nil
	case <-time.After(patience):
		return errStalled
	case <-ctx.Done():
		return ctx.Err()
	}
}
