package lineage_test

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/lineage/lineagetest"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestALineageKeepsTheIDAndEveryEpoch(t *testing.T) {
	first := fixture.NewCluster(4)
	second := lineagetest.Replace(first, 1, brb.Cut{{}: 3}, first.Keys[0])
	third := lineagetest.Replace(second, 4, nil)
	c := fixture.Must(lineage.Decode(lineage.Encode(third.Committee)))
	cut, _ := lineage.EndOf(c, 0)
	fixture.Expect(t, c.ID() == first.ID() && c.Domain() == third.Domain() && cut[brb.Origin{}] == 3, "it has changed")
	fixture.Expect(t, c.Follows(first.Committee) && c.Follows(second.Committee), "it does not follow its own epochs")
	rival := lineagetest.Replace(first, 2, nil)
	fixture.Expect(t, !second.Follows(c) && !c.Follows(rival.Committee), "it follows others")
	fixture.Expect(t, c.IsStolen(first.Key(0)) && !c.IsStolen(first.Key(1)), "the wrong keys are stolen")
}

func TestALinkTakesAQuorumOfPrecommitsForThatVeryChange(t *testing.T) {
	c := fixture.NewCluster(4)
	voters := lineage.Voters(c.Committee)
	s := &pb.Succession{Cut: &pb.Point{}, F: 1, Members: lineagetest.Seats(c.Keys...)}
	good := lineagetest.Link(voters, s, tendermint.Precommit, c.Keys[:3]...)
	next := fixture.Must(lineage.Extend(c.Committee, pb.Marshal(good)))
	padding := protowire.AppendBytes(protowire.AppendTag(nil, 99, protowire.BytesType), make([]byte, 400<<10))
	other := pb.Marshal(&pb.Succession{Cut: &pb.Point{}, Members: lineagetest.Seats(c.Keys[0])})
	for what, link := range map[string]*pb.Link{
		"too few votes":           lineagetest.Link(voters, s, tendermint.Precommit, c.Keys[:2]...),
		"prevotes":                lineagetest.Link(voters, s, tendermint.Prevote, c.Keys...),
		"votes on ordered values": lineagetest.Link(c.Committee, s, tendermint.Precommit, c.Keys...),
		"an attempt called off":   lineagetest.Link(voters, &pb.Succession{}, tendermint.Precommit, c.Keys...),
		"other members":           {Succession: other, Precommits: good.GetPrecommits()},
		// Whoever kept this one would find no room for a further epoch.
		"padded votes": {Succession: good.GetSuccession(), Precommits: append(padding, good.GetPrecommits()...)},
	} {
		fixture.Refused(t, "a link with "+what)(lineage.Extend(c.Committee, pb.Marshal(link)))
	}
	fixture.Refused(t, "the same link twice")(lineage.Extend(next, pb.Marshal(good)))
}

// Whatever passes for a lineage can be used, and passed on.
func FuzzLineage(f *testing.F) {
	first := fixture.NewCluster(4)
	second := lineagetest.Replace(first, 1, brb.Cut{{}: 3}, first.Keys[0])
	for _, c := range []fixture.Cluster{first, second, lineagetest.Replace(second, 4, nil)} {
		f.Add(lineage.Encode(c.Committee))
	}
	dense := pb.Marshal(&pb.Link{Succession: bytes.Repeat([]byte{0x32, 0}, 4000)})
	f.Add(pb.Marshal(&pb.Lineage{Founders: first.Encode(), Links: [][]byte{dense}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var c *identity.Committee
		memcap.Check(t, 128*len(data)+64<<10, func() { c, _ = lineage.Decode(data) })
		if c == nil {
			return
		}
		for e := range c.Epoch() {
			lineage.EndOf(c, e)
		}
		again, err := lineage.Decode(lineage.Encode(c))
		fixture.Expect(t, err == nil && again.Domain() == c.Domain(), "it does not survive being passed on")
	})
}
