package transport

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// JoinProtocol has no greeting. The server sends anyone its directory: the cluster file, and the
// members' address records.
const JoinProtocol protocol.ID = "/bdso/join/1.0.0"

const (
	directoryVersion = 1
	maxDirectory     = 1 << 20
	// directoryTimeout keeps a peer that drips its directory, which is small, from holding the asker for good.
	directoryTimeout = time.Minute
)

// parseDirectory decodes a directory. Nothing in it is checked yet.
func parseDirectory(data []byte) (*pb.Directory, error) {
	d := new(pb.Directory)
	if pb.Unmarshal(data, d, identity.MaxMembers*(MaxAddresses+4)+2) != nil ||
		len(d.GetRecords()) > identity.MaxMembers || d.GetVersion() != directoryVersion {
		return nil, errors.New("its directory is malformed, or of a newer version")
	}
	return d, nil
}

// ParseGossip decodes what a member says about itself. [AddressBook.Learn] checks its address record.
func ParseGossip(committee *identity.Committee, author identity.Member, data []byte) (*pb.Gossip, error) {
	m := new(pb.Gossip)
	if err := pb.Unmarshal(data, m, MaxAddresses+committee.N()+8); err != nil {
		return nil, err
	}
	if m.GetRecord().GetMember() != uint32(author) || len(m.GetDelivered()) != committee.N() {
		return nil, errors.New("the gossip is not its author's, or is about another number of members")
	}
	return m, nil
}

// FetchDirectory gets a server's directory.
func FetchDirectory(ctx context.Context, h host.Host, from peer.ID) (*pb.Directory, error) {
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	raw, err := newStream(ctx, h, from, JoinProtocol)
	if err != nil {
		return nil, Explain(err)
	}
	s := Frame(raw)
	defer s.Abort()
	defer context.AfterFunc(ctx, s.Abort)()
	frame, err := s.Receive(maxDirectory, openTimeout)
	if err != nil {
		return nil, Explain(cmp.Or(ctx.Err(), err))
	}
	return parseDirectory(frame)
}
