// Package lineage holds the proof that a committee is its cluster's: the first one, which the cluster's ID hashes, and
// a link from each epoch to the next. Package change makes the links.
package lineage

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxEpochs bounds a lineage, which every client and target must check and keep.
	MaxEpochs = 1024
	// MaxSize does the same in bytes.
	MaxSize = 512 << 10
	// MaxAddresses is the most in one seat.
	MaxAddresses = 16
	// SeatFields is the most protobuf fields in an epoch's seats.
	SeatFields = identity.MaxMembers * (MaxAddresses + 3)
)

// Voters returns a committee as it votes on its successor.
func Voters(committee *identity.Committee) *identity.Committee { return committee.Instance("change") }

// DigestOf returns what is signed and voted on of an encoded succession.
func DigestOf(succession []byte) protocols.Digest {
	return sha256.Sum256(append([]byte("bdso/1/succession\x00"), succession...))
}

var errMalformed = errors.New("the proof of a change of members is malformed")

func parseLink(link []byte) (*pb.Link, *pb.Succession, error) {
	l := new(pb.Link)
	s := new(pb.Succession)
	if pb.Unmarshal(link, l, 2) != nil || pb.Unmarshal(l.GetSuccession(), s, SeatFields+brb.MaxProgressFields) != nil {
		return nil, nil, errMalformed
	}
	if pb.HasUnknown(l) || pb.HasUnknown(s) {
		return nil, nil, errors.New("a change of members is of a newer version than this program's: upgrade bdso-peer")
	}
	return l, s, nil
}

// KeysOf returns the keys of some seats.
func KeysOf(seats []*pb.Seat) ([]identity.PublicKey, error) {
	keys := make([]identity.PublicKey, len(seats))
	for i, seat := range seats {
		if len(seat.GetKey()) != len(keys[i]) {
			return nil, errMalformed
		}
		keys[i] = identity.PublicKey(seat.GetKey())
	}
	return keys, nil
}

// NewLink returns the link that an encoded succession makes with its precommits.
func NewLink(succession []byte, precommits *tendermint.Quorum) []byte {
	return pb.Marshal(&pb.Link{Succession: succession, Precommits: pb.Marshal(precommits.Proto())})
}

// Extend checks a link, and returns the committee that it leads to.
func Extend(committee *identity.Committee, link []byte) (*identity.Committee, error) {
	l, s, err := parseLink(link)
	if err != nil {
		return nil, err
	}
	var votes votingpb.Quorum
	keys, keysErr := KeysOf(s.GetMembers())
	stolen, stolenErr := protocols.SplitHashes[identity.PublicKey](s.GetStolen(), identity.MaxMembers)
	_, cutErr := brb.ParseProgress(committee, s.GetCut().GetProgress())
	if errors.Join(keysErr, stolenErr, cutErr, pb.Unmarshal(l.GetPrecommits(), &votes, 8)) != nil {
		return nil, errMalformed
	}
	digest := DigestOf(l.GetSuccession())
	quorum, err := tendermint.VerifyQuorum(Voters(committee), tendermint.Precommit, &votes)
	if err != nil || quorum.Digest != digest {
		return nil, fmt.Errorf("the members of epoch %d have not decided on the next", committee.Epoch())
	}
	// No signature covers the encoding, so padding could use up the room for later epochs.
	if len(link) > len(NewLink(l.GetSuccession(), quorum)) {
		return nil, errMalformed
	}
	return committee.Successor(identity.Succession{
		F: int(s.GetF()), Keys: keys, Stolen: stolen, Digest: digest, Link: link,
	})
}

// SuccessionOf returns the decision that began a committee's epoch, or nil for the first.
func SuccessionOf(committee *identity.Committee) *pb.Succession {
	if committee.Epoch() == 0 {
		return nil
	}
	_, s, _ := parseLink(committee.Link()) // It was checked when the committee was made.
	return s
}

// EndOf returns the cut and the ordered height at which one of a committee's earlier epochs ended.
func EndOf(committee *identity.Committee, e identity.Epoch) (brb.Cut, uint64) {
	cut := SuccessionOf(committee.At(e + 1)).GetCut()
	progress, _ := brb.ParseProgress(committee.At(e), cut.GetProgress())
	return progress.Cut(), cut.GetHeight()
}

// Encode returns a committee with its proof.
func Encode(committee *identity.Committee) []byte {
	m := &pb.Lineage{Founders: committee.At(0).Encode()}
	for e := range committee.Epoch() {
		m.Links = append(m.Links, committee.At(e+1).Link())
	}
	return pb.Marshal(m)
}

// checked spares checking the same lineage for each of a coordinator's parcels.
var checked struct {
	sync.Mutex
	byHash map[protocols.Digest]*identity.Committee
}

const maxChecked = 16

// Decode undoes [Encode], and checks every link. Whoever knows the cluster's ID can take these bytes from anyone.
func Decode(data []byte) (*identity.Committee, error) {
	return DecodeIf(data, func(identity.ClusterID) error { return nil })
}

// DecodeIf is like [Decode], but asks whether the cluster is worth the work before it checks any signature.
func DecodeIf(data []byte, isWanted func(identity.ClusterID) error) (*identity.Committee, error) {
	hash := sha256.Sum256(data)
	checked.Lock()
	committee := checked.byHash[hash]
	checked.Unlock()
	if committee != nil {
		return committee, nil
	}
	var m pb.Lineage
	if len(data) > MaxSize || pb.Unmarshal(data, &m, MaxEpochs+1) != nil {
		return nil, errMalformed
	}
	committee, err := identity.DecodeCommittee(m.GetFounders())
	if err == nil {
		err = isWanted(committee.ID())
	}
	for i := 0; err == nil && i < len(m.GetLinks()); i++ {
		committee, err = Extend(committee, m.GetLinks()[i])
	}
	if err != nil {
		return nil, err
	}
	checked.Lock()
	defer checked.Unlock()
	if len(checked.byHash)%maxChecked == 0 {
		checked.byHash = map[protocols.Digest]*identity.Committee{}
	}
	checked.byHash[hash] = committee
	return committee, nil
}
