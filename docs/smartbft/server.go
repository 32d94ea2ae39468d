package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/hyperledger/SmartBFT/pkg/consensus"
	bft "github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/hyperledger/SmartBFT/pkg/wal"
	pb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"
)

const (
	batchSize = 2000
	// batchWait is how long the leader waits for a batch to fill, so it is part of the idle latency.
	batchWait = 2 * time.Millisecond
)

type server struct {
	*set
	*votes
	engine *consensus.Consensus
	// ended takes the reason to stop.
	ended chan error
}

// serve prints its port, and reads those of all the servers. It ends with its standard input, so it cannot outlive
// the client.
func serve(id serverID, dir string) error {
	listener, err := net.ListenTCP("tcp", loopback(0))
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	ports := make([]int, serverCount)
	for i := range ports {
		if _, err := fmt.Scanln(&ports[i]); err != nil {
			return err
		}
	}
	s, err := startServer(id, dir, ports)
	if err != nil {
		return err
	}
	go func() { s.ended <- s.accept(listener) }()
	go func() {
		_, err := io.Copy(io.Discard, os.Stdin)
		s.ended <- err
	}()
	return <-s.ended
}

func startServer(id serverID, dir string, ports []int) (*server, error) {
	log, err := wal.Create(errorLogger{}, filepath.Join(dir, "wal"), nil)
	if err != nil {
		return nil, err
	}
	blocks, err := os.Create(filepath.Join(dir, "blocks"))
	if err != nil {
		return nil, err
	}
	others, err := dialPeers(id, ports)
	if err != nil {
		return nil, err
	}
	s := &server{set: newSet(blocks), votes: newVotes(id), ended: make(chan error)}
	s.engine = &consensus.Consensus{
		Config:             configFor(id),
		Application:        s,
		Assembler:          s,
		RequestInspector:   s,
		Signer:             s,
		Verifier:           s,
		Synchronizer:       s,
		Comm:               others,
		MembershipNotifier: others,
		WAL:                log,
		Logger:             errorLogger{},
		Metadata:           &pb.ViewMetadata{},
		Scheduler:          time.Tick(time.Second),
		ViewChangerTicker:  time.Tick(time.Second),
	}
	return s, s.engine.Start()
}

func configFor(id serverID) bft.Configuration {
	c := bft.DefaultConfig
	c.SelfID = id
	c.RequestBatchMaxCount = batchSize
	c.RequestBatchMaxInterval = batchWait
	c.RequestPoolSize = 100_000
	c.RequestForwardTimeout = 10 * time.Second
	// With one leader, the client need send each request to one server only.
	c.LeaderRotation = false
	c.DecisionsPerLeader = 0
	return c
}

// Sync is called when this server has fallen behind. It stops, which spares the machine its share of the work.
func (s *server) Sync() bft.SyncResponse {
	s.ended <- fmt.Errorf("server %d fell behind, and stopped", s.self)
	select {}
}

func (s *server) accept(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go s.receive(conn)
	}
}

func (s *server) receive(conn io.ReadWriteCloser) {
	defer func() { _ = conn.Close() }()
	in := bufio.NewReaderSize(conn, 64<<10)
	for {
		f, err := readFrame(in)
		if err != nil {
			return // The other end has stopped.
		}
		if err := s.handle(f, conn); err != nil {
			s.ended <- err
			return
		}
	}
}

func (s *server) handle(f frame, replies io.Writer) error {
	switch f.kind {
	case kindSubscribe:
		s.subscribe(replies)
	case kindRequest:
		if _, err := s.VerifyRequest(f.payload); err != nil {
			return err
		}
		return s.engine.SubmitRequest(f.payload)
	case kindForwarded:
		s.engine.HandleRequest(f.sender, f.payload)
	case kindConsensus:
		message := &pb.Message{}
		if err := proto.Unmarshal(f.payload, message); err != nil {
			return err
		}
		s.engine.HandleMessage(f.sender, message)
	}
	return nil
}
