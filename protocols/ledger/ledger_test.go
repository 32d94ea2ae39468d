package ledger

import (
	"errors"
	"fmt"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

var (
	four  = fixture.NewCluster(4)
	diary = Source{
		four.Committee, protocols.Object{Kind: protocols.KindAppend, Name: "diary", Owner: fixture.Client.Public()},
	}
)

func entries(name protocols.Name, after Head, texts ...string) protocols.VerifiedRequest {
	h := protocols.Header{Kind: protocols.KindAppend, Name: name, First: after.Length + 1, Previous: after.Hash}
	return four.Request(h, texts...)
}

func runOf(after Head, texts ...string) *Run {
	return RunOf(entries("diary", after, texts...).Request())
}

func TestABookJudgesARunByThoseThatLeadOnFromItsHead(t *testing.T) {
	a := runOf(Head{}, "a")
	stray := runOf(Head{}, "x")
	ab := runOf(a.Head(), "b")
	for what, c := range map[string]struct {
		open []*Run
		run  *Run
		want Verdict
	}{
		"the first":                {nil, a, Fits},
		"one after a gap":          {nil, ab, Early},
		"one after an open run":    {[]*Run{a}, ab, Fits},
		"runs in any order":        {[]*Run{ab, a}, runOf(ab.Head(), "c"), Fits},
		"a rival":                  {[]*Run{a}, stray, Contested},
		"one of two rivals":        {[]*Run{a, stray}, a, Contested},
		"a rival past a gap":       {[]*Run{ab}, runOf(Head{}, "a", "c"), Contested},
		"one beside a stray chain": {[]*Run{a, runOf(stray.Head(), "y")}, ab, Fits},
	} {
		b := NewBook(four.Committee, Head{}, nil)
		for _, run := range c.open {
			b.Add(run)
		}
		got := b.Judge(c.run)
		fixture.Expect(t, got == c.want, fmt.Sprint(what, ": verdict ", got))
	}
}

func TestALengthIsOneThatAQuorumHas(t *testing.T) {
	l := diary.Length(gset.Linearizable)
	hear := func(from identity.Member, length uint64) error {
		return l.Hear(from, &pb.Reply{Of: &pb.Reply_Head{Head: &pb.Head{Length: length}}})
	}
	fixture.Expect(t, hear(0, protocols.MaxIndex+1) != nil, "a length that could overflow was taken")
	fixture.Must(0, errors.Join(hear(0, 5), hear(1, 5), hear(2, 3)))
	fixture.Expect(t, l.Result() == 3 && !l.Done(), "it ended on what less than a quorum has")
	fixture.Must(0, errors.Join(hear(0, 7), hear(2, 5)))
	fixture.Expect(t, l.Result() == 5 && l.Done(), "it waits for entries that came after it began")
}

func TestAFetchTakesAllThatItAskedForAndNoMore(t *testing.T) {
	a := runOf(Head{}, "a").Head()
	reply := func(records *pb.Records, rest []byte) *pb.Reply {
		return &pb.Reply{
			Of: &pb.Reply_Entries{Entries: &pb.Entries{Previous: make([]byte, 32), Records: records, Rest: rest}},
		}
	}
	one := &pb.Records{Sizes: []uint32{1}, Data: []byte("a")}
	fixture.Must(0, diary.Fetch(1, a).Hear(0, reply(one, nil)))
	b := protocols.IDOf([]byte("b"))
	fixture.Expect(t, diary.Fetch(1, a.Next(b)).Hear(0, reply(one, b[:])) != nil,
		"a reply with room to spare was taken")
}

func TestEvidenceIsTheOwnersRivalEntriesAfterTheHead(t *testing.T) {
	s := diary.Conflict(Head{})
	hear := func(from identity.Member, r protocols.VerifiedRequest) error {
		return s.Hear(from, &pb.Reply{Of: &pb.Reply_Signed{Signed: &pb.Signed{Requests: [][]byte{r.Request().Bytes}}}})
	}
	fixture.Expect(t, hear(0, entries("other", Head{}, "a")) != nil, "another ledger's entry was taken")
	fixture.Must(0, hear(0, entries("diary", Head{Length: 7}, "later")))
	fixture.Must(0, hear(0, entries("diary", Head{}, "a")))
	fixture.Must(0, hear(1, entries("diary", Head{}, "a", "b")))
	fixture.Expect(t, len(s.Requests) == 1 && !s.Done(), "it found a conflict, or gave up before a quorum had answered")
	fixture.Must(0, hear(1, entries("diary", Head{}, "rival")))
	fixture.Expect(t, len(s.Requests) == 2 && s.Done(), "it missed the conflict")
}
