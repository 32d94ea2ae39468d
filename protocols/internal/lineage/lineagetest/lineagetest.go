// Package lineagetest makes the later epochs that tests of the rules start from.
package lineagetest

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Seats returns a seat for each key.
func Seats(keys ...*identity.Key) (seats []*pb.Seat) {
	for _, key := range keys {
		public := key.Public()
		seats = append(seats, &pb.Seat{Key: public[:]})
	}
	return seats
}

// Join returns the public keys, end to end.
func Join(keys ...*identity.Key) []byte {
	var public []identity.PublicKey
	for _, key := range keys {
		public = append(public, key.Public())
	}
	return protocols.JoinHashes(public)
}

// Link returns the link that some members' votes make, in the order of the members.
func Link(voters *identity.Committee, s *pb.Succession, step tendermint.Step, signers ...*identity.Key) *pb.Link {
	succession := pb.Marshal(s)
	digest := lineage.DigestOf(succession)
	quorum := new(votingpb.Quorum)
	for _, key := range signers {
		member, _ := voters.Member(key.Public())
		vote := tendermint.Sign(voters, key, tendermint.Vote{Step: step, Height: 1, Digest: digest})
		quorum.Vote = vote.Proto().GetVote()
		quorum.Signers |= uint64(member.Set())
		quorum.Signatures = append(quorum.Signatures, vote.Proto().GetSignature()...)
	}
	return &pb.Link{Succession: succession, Precommits: pb.Marshal(quorum)}
}

// Replace returns the epoch that follows a cut, with new keys for the first few members. Some keys may be stolen.
func Replace(c fixture.Cluster, count int, cut brb.Cut, stolen ...*identity.Key) fixture.Cluster {
	keys := slices.Clone(c.Keys)
	for i := range count {
		keys[i] = identity.KeyFromSeed([32]byte{byte(i), 3, byte(c.Epoch())})
	}
	s := &pb.Succession{
		Cut: &pb.Point{Progress: cut.Progress().Proto()}, F: uint32(c.F()), Members: Seats(keys...),
		Stolen: Join(stolen...),
	}
	link := Link(lineage.Voters(c.Committee), s, tendermint.Precommit, c.Keys...)
	next := fixture.Cluster{Committee: fixture.Must(lineage.Extend(c.Committee, pb.Marshal(link)))}
	next.Keys = make([]*identity.Key, len(keys))
	for _, key := range keys {
		member, _ := next.Member(key.Public())
		next.Keys[member] = key
	}
	return next
}
