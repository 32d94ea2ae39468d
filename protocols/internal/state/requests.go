package state

import (
	"encoding/binary"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// chunkSize is how many bytes of a request one value holds. A request is
// written once, and sets point into it; with chunks of about one storage block,
// reading one record does not mean reading its whole request.
const chunkSize = 4000

// A Place is a request's position in this server's log.
type Place uint64

// Held says where a request is, and who has endorsed it.
type Held struct {
	Place Place
	Size  uint32
	// Object is what it writes to.
	protocols.Object
	// Endorsements has the first delivered batch of each origin that names the request.
	Endorsements []brb.Slot
	// First is the index that an ordered ledger gave the request's first record.
	First uint64
}

// HeldAt describes a request that nobody has endorsed yet.
func HeldAt(place Place, r *protocols.Request) Held {
	return Held{Place: place, Size: uint32(len(r.Bytes)), Object: r.Object()}
}

// Endorsers returns the members whose endorsement has been delivered.
func (h Held) Endorsers() (members identity.MemberSet) {
	for _, slot := range h.Endorsements {
		members = members.With(slot.Member)
	}
	return members
}

// Pending describes a request that has not reached its threshold.
type Pending struct {
	Held
	Digest protocols.Digest
	// Sponsors are the members whose budget it counts against, each for Cost.
	Sponsors identity.MemberSet
	Cost     uint32
	// Endorsed says that this server has endorsed it.
	Endorsed bool
}

// NextPlace returns the first place that is not in use.
func (v *View) NextPlace() Place {
	value, found := v.kv.Get([]byte{tagNext})
	if !found {
		return 0
	}
	if len(value) != 8 {
		v.damaged([]byte{tagNext})
		return 0
	}
	return Place(binary.BigEndian.Uint64(value))
}

// SaveNextPlace keeps the first place that is not in use.
func (s *State) SaveNextPlace(next Place) {
	s.kv.Set([]byte{tagNext}, binary.BigEndian.AppendUint64(nil, uint64(next)))
}

// SaveRequest writes a request to the log.
func (s *State) SaveRequest(place Place, r *protocols.Request) {
	s.kv.Set(placeKey(tagDigest, place), r.Digest[:])
	data := r.Bytes
	for chunk := uint32(0); len(data) > 0; chunk++ {
		n := min(len(data), chunkSize)
		s.kv.Set(chunkKey(place, chunk), data[:n])
		data = data[n:]
	}
}

// RequestBytes reads a request from the log.
func (v *View) RequestBytes(h Held) []byte {
	return v.appendSpan(make([]byte, 0, h.Size), h.Place, protocols.Span{Size: h.Size})
}

// Request reads a request from the log and checks it against its digest. It
// returns nil if the store is damaged.
func (v *View) Request(h Held, digest protocols.Digest) *protocols.Request {
	r, err := protocols.ParseRequest(v.RequestBytes(h))
	if err != nil || r.Digest != digest {
		v.damaged(chunkKey(h.Place, 0))
		return nil
	}
	return r
}

func (v *View) appendSpan(out []byte, place Place, span protocols.Span) []byte {
	if span.Size == 0 {
		return out
	}
	first, last := span.Offset/chunkSize, (span.Offset+span.Size-1)/chunkSize
	skip, want := int(span.Offset%chunkSize), len(out)+int(span.Size)
	v.kv.Scan(chunkKey(place, first), chunkKey(place, last+1), func(_, chunk []byte) bool {
		chunk = chunk[min(skip, len(chunk)):]
		out, skip = append(out, chunk[:min(len(chunk), want-len(out))]...), 0
		return len(out) < want
	})
	if len(out) != want {
		v.damaged(chunkKey(place, first))
	}
	return out
}

// SavePending keeps the state of a pending request.
func (s *State) SavePending(p *Pending) {
	m := p.proto()
	m.Digest, m.Sponsors, m.Cost, m.Endorsed = p.Digest[:], uint64(p.Sponsors), p.Cost, p.Endorsed
	s.kv.Set(placeKey(tagPending, p.Place), pb.Marshal(m))
}

// DeletePending forgets that a request was pending.
func (s *State) DeletePending(place Place) { s.kv.Delete(placeKey(tagPending, place)) }

// Pending returns the pending requests, oldest first.
func (v *View) Pending() []Pending {
	var all []Pending
	v.scanPrefix([]byte{tagPending}, func(key, value []byte) bool {
		m, held := v.requestState(key, value)
		if len(m.GetDigest()) != protocols.DigestSize {
			v.damaged(key)
			return false
		}
		all = append(all, Pending{
			Held: held, Digest: protocols.Digest(m.GetDigest()),
			Sponsors: identity.MemberSet(m.GetSponsors()), Cost: m.GetCost(), Endorsed: m.GetEndorsed(),
		})
		return true
	})
	return all
}

// SaveSettled keeps the state of a request that is no longer pending.
func (s *State) SaveSettled(digest protocols.Digest, h Held) {
	s.kv.Set(settledKey(digest), pb.Marshal(h.proto()))
}

// DeleteSettled forgets that a request was settled, as it is pending again.
func (s *State) DeleteSettled(digest protocols.Digest) { s.kv.Delete(settledKey(digest)) }

// Settled looks up a request that is no longer pending.
func (v *View) Settled(digest protocols.Digest) (Held, bool) {
	key := settledKey(digest)
	value, found := v.kv.Get(key)
	if !found {
		return Held{}, false
	}
	_, held := v.requestState(key, value)
	return held, true
}

func (h Held) proto() *pb.RequestState {
	m := &pb.RequestState{
		Place: uint64(h.Place), Size: h.Size, Kind: h.Kind, Name: string(h.Name), First: h.First,
		Endorsements: brb.Progress(h.Endorsements).Proto().GetDelivered(),
	}
	if h.Kind == protocols.KindAppend {
		m.Owner = h.Owner[:]
	}
	return m
}

func (v *View) requestState(key, value []byte) (*pb.RequestState, Held) {
	m := new(pb.RequestState)
	if proto.Unmarshal(value, m) != nil || m.GetSize() > protocols.MaxRequestSize {
		v.damaged(key)
		return nil, Held{}
	}
	h := Held{Place: Place(m.GetPlace()), Size: m.GetSize(), First: m.GetFirst()}
	h.Kind, h.Name = m.GetKind(), protocols.Name(m.GetName())
	copy(h.Owner[:], m.GetOwner())
	for _, slot := range m.GetEndorsements() {
		origin := brb.Origin{Member: identity.Member(slot.GetMember()), Incarnation: brb.Incarnation(slot.GetIncarnation())}
		h.Endorsements = append(h.Endorsements, origin.At(slot.GetNumber()))
	}
	return m, h
}

// DigestAt returns the digest of the request at a place in the log.
func (v *View) DigestAt(place Place) protocols.Digest {
	value, _ := v.kv.Get(placeKey(tagDigest, place))
	if len(value) != protocols.DigestSize {
		v.damaged(placeKey(tagDigest, place))
		return protocols.Digest{}
	}
	return protocols.Digest(value)
}

// At looks a request up by its place, whether it is pending or not.
func (v *View) At(place Place) (protocols.Digest, Held) {
	digest, key := v.DigestAt(place), placeKey(tagPending, place)
	held, settled := v.Settled(digest)
	if !settled {
		value, pending := v.kv.Get(key)
		if _, held = v.requestState(key, value); !pending {
			v.damaged(key)
		}
	}
	return digest, held
}
