package gset

import (
	"cmp"
	"encoding/base64"
	"errors"
	"maps"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/pb"
)

// maxStep is how many batches of one origin a delta may span.
const maxStep = 32

// A Delta is the records that a set gains between two cuts. Which records are stored at
// a cut follows from the batches alone, so all correct servers agree on it, whatever
// order they delivered in. A watch is a chain of deltas, and needs no memory of records.
type Delta struct {
	// Since is nil for the first delta, which is all that the set holds at Until.
	Since, Until brb.Cut
	// Epoch is that of both cuts.
	Epoch identity.Epoch
}

// Next returns the delta that follows on the way to a goal.
func (d *Delta) Next(goal brb.Cut) *Delta {
	next := &Delta{Since: d.Until, Until: brb.Cut{}, Epoch: d.Epoch}
	maps.Copy(next.Until, d.Until)
	for origin, number := range goal {
		next.Until[origin] = max(d.Until[origin], min(number, d.Until[origin]+maxStep))
	}
	return next
}

// NextInPast is like [Delta.Next] for a delta of an epoch that has ended. It leads to that epoch's cut, and from there
// to the start of the next.
func (d *Delta) NextInPast(latest *identity.Committee) *Delta {
	if end, _ := lineage.EndOf(latest, d.Epoch); end.Ahead(d.Until) > 0 {
		return d.Next(end)
	}
	return &Delta{Since: brb.Cut{}, Until: brb.Cut{}, Epoch: d.Epoch + 1}
}

func (d *Delta) proto(set protocols.Name) *pb.Delta {
	m := &pb.Delta{Set: string(set), Epoch: uint32(d.Epoch), Until: d.Until.Progress().Proto()}
	if d.Since != nil {
		m.Since = d.Since.Progress().Proto()
	}
	return m
}

// ParseDelta checks a delta from a client or a cursor.
func ParseDelta(committee *identity.Committee, m *pb.Delta) (*Delta, error) {
	committee = committee.At(identity.Epoch(m.GetEpoch()))
	if committee == nil {
		return nil, ErrLaterEpoch
	}
	since, sinceErr := brb.ParseProgress(committee, m.GetSince())
	until, untilErr := brb.ParseProgress(committee, m.GetUntil())
	if err := cmp.Or(sinceErr, untilErr); err != nil {
		return nil, err
	}
	d := &Delta{Until: until.Cut(), Epoch: committee.Epoch()}
	if m.GetSince() == nil {
		return d, nil
	}
	d.Since = since.Cut()
	if step := (&Delta{Until: d.Since}).Next(d.Until); d.Until.Ahead(step.Until)+d.Since.Ahead(d.Until) > 0 {
		return nil, errors.New("the delta goes backwards, or too far")
	}
	return d, nil
}

// ErrLaterEpoch marks a delta or a cursor of an epoch that is not known here.
var ErrLaterEpoch = errors.New("it is from a later epoch than the cluster's file knows of")

// cursorVersionOf keeps a release that knows of no epochs from misreading a cursor.
func cursorVersionOf(m *pb.Delta) uint32 { return 1 + min(m.GetEpoch(), 1) }

// Cursor returns text that marks the place just past one record of the delta.
func (d *Delta) Cursor(cluster identity.ClusterID, set protocols.Name, after protocols.RecordID) string {
	m := &pb.Cursor{Cluster: cluster[:8], Delta: d.proto(set), After: after[:]}
	m.Version = cursorVersionOf(m.GetDelta())
	return base64.RawURLEncoding.EncodeToString(pb.Marshal(m))
}

// ParseCursor undoes [Delta.Cursor].
func ParseCursor(committee *identity.Committee, set protocols.Name, text string) (d *Delta, after Key, err error) {
	var m pb.Cursor
	data, err := base64.RawURLEncoding.DecodeString(text)
	cluster := committee.ID()
	switch {
	case err != nil || pb.Unmarshal(data, &m, 2*brb.MaxProgressFields) != nil ||
		len(m.GetAfter()) != len(protocols.RecordID{}):
		return nil, "", errors.New("that is not a cursor")
	case m.GetVersion() != cursorVersionOf(m.GetDelta()):
		return nil, "", errors.New("the cursor is of a newer version than this program's")
	case m.GetDelta().GetSet() != string(set) || string(m.GetCluster()) != string(cluster[:8]):
		return nil, "", errors.New("the cursor is for another set or cluster")
	}
	d, err = ParseDelta(committee, m.GetDelta())
	return d, Key(m.GetAfter()), err
}
