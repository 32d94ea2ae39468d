package main

import (
	"net"

	pb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"
)

// queueLength is so long that consensus never waits for a slow peer.
const queueLength = 100_000

// peers is the library's way to the other servers.
type peers struct {
	self   serverID
	queues map[serverID]chan []byte
}

// dialPeers takes the ports of all the servers, in order.
func dialPeers(self serverID, ports []int) (*peers, error) {
	p := &peers{self: self, queues: map[serverID]chan []byte{}}
	for i, port := range ports {
		id := serverID(i + 1)
		if id == self {
			continue
		}
		conn, err := net.DialTCP("tcp", nil, loopback(port))
		if err != nil {
			return nil, err
		}
		queue := make(chan []byte, queueLength)
		p.queues[id] = queue
		go func() {
			for data := range queue {
				_, _ = conn.Write(data) // Consensus goes on without a peer that has stopped.
			}
		}()
	}
	return p, nil
}

func loopback(port int) *net.TCPAddr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port} }

func (p *peers) SendConsensus(to serverID, message *pb.Message) {
	payload, err := proto.Marshal(message)
	if err != nil {
		panic(err) // The library made the message.
	}
	p.queues[to] <- frame{kindConsensus, p.self, payload}.appendTo(nil)
}

func (p *peers) SendTransaction(to serverID, payload []byte) {
	p.queues[to] <- frame{kindForwarded, p.self, payload}.appendTo(nil)
}

func (*peers) Nodes() []serverID      { return []serverID{1, 2, 3, 4} }
func (*peers) MembershipChange() bool { return false }
