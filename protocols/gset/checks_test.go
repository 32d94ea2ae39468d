package gset

import (
	"encoding/base64"
	"errors"
	"fmt"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage/lineagetest"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestAStoredWriteNeedsServersThatAgreeOnItsOutcome(t *testing.T) {
	storedAt := func(first uint64) *pb.Reply { return protocols.Outcome{First: first}.Reply() }
	for _, wait := range []Wait{WaitStored, WaitAccepted} {
		w := NewWrite(fixture.NewCluster(7).Committee, wait, nil)
		for from := range identity.Member(2) {
			fixture.Must(0, w.Hear(from, storedAt(5)))
		}
		fixture.Expect(t, !w.Done(), "f servers were enough")
		fixture.Must(0, w.Hear(2, storedAt(5)))
		fixture.Must(0, w.Hear(3, storedAt(9)))
		fixture.Expect(t, w.Done() && w.First == 5, "a liar's index replaced that of f+1 servers")
	}
}

func TestAWriteGoesToAsManyServersAsItCanWaitFor(t *testing.T) {
	for n, want := range map[int]int{4: 3, 5: 4, 7: 5} {
		got := NewWrite(fixture.NewCluster(n).Committee, WaitVisible, nil).Fanout()
		fixture.Expect(t, got == want, fmt.Sprintf("it goes to %d of %d", got, n))
	}
}

func TestACursorIsForOneSetOfOneClusterAndOneShortStep(t *testing.T) {
	committee := fixture.NewCluster(4).Committee
	other := fixture.NewCluster(5).Committee
	parse := func(cursor string) (*Delta, error) {
		d, _, err := ParseCursor(committee, "s", cursor)
		return d, err
	}
	cursor := func(cluster *identity.Committee, set protocols.Name, since, until uint64) string {
		d := Delta{Since: brb.Cut{{}: since}, Until: brb.Cut{{}: until}}
		return d.Cursor(cluster.ID(), set, protocols.RecordID{})
	}
	fixture.Must(parse(cursor(committee, "s", 1, 2)))
	fixture.Refused(t, "another set's")(parse(cursor(committee, "t", 1, 2)))
	fixture.Refused(t, "another cluster's")(parse(cursor(other, "s", 1, 2)))
	fixture.Refused(t, "a step back")(parse(cursor(committee, "s", 2, 1)))
	fixture.Refused(t, "a long step")(parse(cursor(committee, "s", 1, 2+maxStep)))

	newer := fixture.Must(base64.RawURLEncoding.DecodeString(cursor(committee, "s", 1, 2)))
	newer = append(newer, pb.Marshal(&pb.Cursor{Version: cursorVersionOf(nil) + 1})...)
	fixture.Refused(t, "a newer version")(parse(base64.RawURLEncoding.EncodeToString(newer)))
}

func TestAFullPageDeniesNothingPastItsEnd(t *testing.T) {
	p := newPage(&probe{committee: fixture.NewCluster(4).Committee}, 1, 2, "")
	fixture.Expect(t, p.onReply(0, []byte("abc")) != nil, "a page that is too long was taken")
	fixture.Must(0, p.onReply(0, []byte("ab")))
	fixture.Must(0, p.onReply(1, []byte("c")))
	merged := p.merge("")
	fixture.Expect(t, merged[0].deniers.Has(1), "a short page denies all that it lacks")
	fixture.Expect(t, merged[2].deniers == 0, "a full page was taken to deny what comes after it")
}

func TestACursorLeadsThroughEachEpochsCutToTheNext(t *testing.T) {
	first := fixture.NewCluster(4)
	second := lineagetest.Replace(first, 1, brb.Cut{{}: maxStep + 2})
	latest := lineagetest.Replace(second, 1, nil).Committee
	var path []string
	var cursor string
	for d := (&Delta{Until: brb.Cut{{}: 1}}); d.Epoch < latest.Epoch(); {
		cursor = d.NextInPast(latest).Cursor(latest.ID(), "s", protocols.RecordID{})
		var err error
		if d, _, err = ParseCursor(latest, "s", cursor); err != nil || d.Since == nil {
			t.Fatalf("got %v, %v", d, err)
		}
		path = append(path, fmt.Sprintf("%d:%d-%d", d.Epoch, d.Since[brb.Origin{}], d.Until[brb.Origin{}]))
	}
	fixture.Expect(t, fmt.Sprint(path) == "[0:1-33 0:33-34 1:0-0 2:0-0]", fmt.Sprint("the path is ", path))
	_, _, err := ParseCursor(second.Committee, "s", cursor)
	fixture.Expect(t, errors.Is(err, ErrLaterEpoch), "an old file did not say that it is old")
}
