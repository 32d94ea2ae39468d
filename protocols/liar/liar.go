// Package liar holds the ways in which a server can be made to lie, for the
// simulator and for local test clusters. A liar is a correct server with a [Liar]
// between it and the world.
package liar

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A Mode is one way of lying.
type Mode string

// The modes.
const (
	// Silent accepts connections and says nothing.
	Silent Mode = "silent"
	// Equivocate sends different batches, votes and replies to different peers.
	Equivocate Mode = "equivocate"
	// Forge endorses and serves records that no client added.
	Forge Mode = "forge"
	// Omit acknowledges every write, then denies having anything.
	Omit Mode = "omit"
	// Slow drips and stalls, and advertises what it never serves.
	Slow Mode = "slow"
	// Flood sends far-future votes, endless pages and junk.
	Flood Mode = "flood"
)

// A behaviour is all that a mode does.
type behaviour struct {
	mode    Mode
	newLiar func(*honest) Liar
	// inVoting is how it lies in the voting on ordered ledgers.
	inVoting voteliar.Mode
}

// behaviours is the table of modes. A new mode needs a constant above, and a row here.
var behaviours = []behaviour{
	{Silent, func(h *honest) Liar { return silent{h} }, voteliar.Silent},
	{Equivocate, func(h *honest) Liar { return &equivocator{honest: h} }, voteliar.Equivocate},
	{Forge, func(h *honest) Liar { return &forger{honest: h, set: "forged"} }, voteliar.Forge},
	{Omit, func(h *honest) Liar { return omitter{h} }, voteliar.Censor},
	{Slow, func(h *honest) Liar { return &staller{honest: h} }, voteliar.Hoard},
	{Flood, func(h *honest) Liar { return &flooder{honest: h} }, voteliar.Flood},
}

// behaviourOf returns a mode's row. An unknown mode tells no lies.
func behaviourOf(mode Mode) behaviour {
	for _, b := range behaviours {
		if b.mode == mode {
			return b
		}
	}
	return behaviour{newLiar: func(h *honest) Liar { return h }}
}

// Modes returns every mode.
func Modes() []Mode {
	var modes []Mode
	for _, b := range behaviours {
		modes = append(modes, b.mode)
	}
	return modes
}

// ParseMode checks that text is a mode.
func ParseMode(text string) (Mode, error) {
	if !slices.Contains(Modes(), Mode(text)) {
		return "", fmt.Errorf("unknown mode %.40q: choose from %v", text, Modes())
	}
	return Mode(text), nil
}

// A Liar rewrites what its server says. It is not safe for concurrent use.
type Liar interface {
	// Send returns the frames to send in place of the server's.
	Send(frames []replica.Frame) []replica.Frame
	// Hear sees a member's frame, and returns frames to send besides.
	Hear(from identity.Member, channel replica.Channel, data []byte) []replica.Frame
	// Tick returns frames to send besides, and requests for the server to endorse.
	Tick() ([]replica.Frame, []protocols.VerifiedRequest)
	// Receive says what to do with a client's request.
	Receive() (claimStored, pass bool)
	// Reply returns what to tell a client in place of the server's reply, or nil
	// for nothing. The query is nil for a reply to a request. The caller numbers the result, so a liar that keeps
	// one must return a copy.
	Reply(query *pb.Query, reply *pb.Reply) *pb.Reply
	// Drips reports whether replies should be written a few bytes at a time.
	Drips() bool
}

// Config is what a liar knows.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	// Access is the rules that the server would follow if it were correct.
	Access   protocols.Access
	PageSize int
	Seed     uint64
	// Volume scales how much a flood sends each tick.
	Volume int
}

// New returns a liar. Its server should be given [AllowAll] as its rules.
func New(mode Mode, c Config) Liar {
	self, _ := c.Committee.Member(c.Key.Public())
	h := &honest{Config: c, self: self, others: c.Committee.All().Without(self), rng: rand.New(rand.NewPCG(c.Seed, 0))}
	return behaviourOf(mode).newLiar(h)
}

// AllowAll is the access rules of a liar's server.
type AllowAll struct{}

// Allows is always true.
func (AllowAll) Allows(identity.PublicKey, protocols.Right, protocols.Name) bool { return true }

// AllowsSome is always true.
func (AllowAll) AllowsSome(identity.PublicKey, ...protocols.Right) bool { return true }

// honest changes nothing. Each mode embeds it, and overrides what it lies about.
type honest struct {
	Config
	self   identity.Member
	others identity.MemberSet
	rng    *rand.Rand
}

func (*honest) Send(frames []replica.Frame) []replica.Frame                   { return frames }
func (*honest) Hear(identity.Member, replica.Channel, []byte) []replica.Frame { return nil }
func (*honest) Tick() ([]replica.Frame, []protocols.VerifiedRequest)          { return nil, nil }
func (*honest) Receive() (claimStored, pass bool)                             { return false, true }
func (*honest) Reply(_ *pb.Query, reply *pb.Reply) *pb.Reply                  { return reply }
func (*honest) Drips() bool                                                   { return false }

func (h *honest) digest() (d protocols.Digest) {
	for i := range d {
		d[i] = byte(h.rng.Uint32())
	}
	return d
}

// campaign returns the frames that send a batch and vote for it in every way.
func (h *honest) campaign(to identity.MemberSet, slot brb.Slot, fresh, seconded []protocols.Digest) []replica.Frame {
	b := brb.SignBatch(h.Key, h.Committee.Domain(), slot, fresh, seconded)
	votes := []brb.Vote{b.Vote(), b.Vote(), b.Vote()} // In the hope of being counted thrice.
	return slices.Concat([]replica.Frame{{To: to, Channel: replica.Send, Data: b.Bytes}},
		replica.VoteFrames(to, replica.Echo, votes), replica.VoteFrames(to, replica.Ready, votes))
}

// invent signs a request with a key that nobody has heard of. It reports whether
// correct servers would deny it; in an open cluster they would not, and it would
// be an ordinary write and no lie.
func (h *honest) invent(set protocols.Name, record []byte) (request protocols.VerifiedRequest, denied bool) {
	key := identity.KeyFromSeed(h.digest())
	request, err := protocols.SignRequest(key, h.Committee.ID(), protocols.Header{Kind: protocols.KindAdd, Name: set},
		[][]byte{record})
	return request, err == nil && !h.Access.Allows(key.Public(), protocols.Write, set)
}

// decode reads a frame that the liar's own server made or has accepted.
func decode[M proto.Message](data []byte, into M) M {
	_ = proto.Unmarshal(data, into)
	return into
}

// pageReply passes other keys off as a server's own page.
func pageReply(own *pb.Reply, keys []byte) *pb.Reply {
	return &pb.Reply{Stamp: own.GetStamp(), Of: &pb.Reply_Page{Page: keys}}
}

func (h *honest) headReply(length uint64) *pb.Reply {
	hash := h.digest()
	return &pb.Reply{Of: &pb.Reply_Head{Head: &pb.Head{Length: length, Hash: hash[:]}}}
}

// heldReply answers a probe with the same byte for every key.
func heldReply(probe *pb.ProbeQuery, held byte) *pb.Reply {
	return &pb.Reply{
		Of: &pb.Reply_Held{Held: slices.Repeat([]byte{held}, len(probe.GetKeys())/gset.KeyWidth(probe.GetScope()))},
	}
}
