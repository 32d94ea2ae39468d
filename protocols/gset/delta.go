package gset

import (
	"cmp"
	"encoding/base64"
	"errors"
	"maps"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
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
}

// Next returns the delta that follows on the way to a goal.
func (d *Delta) Next(goal brb.Cut) *Delta {
	next := &Delta{Since: d.Until, Until: brb.Cut{}}
	maps.Copy(next.Until, d.Until)
	for origin, number := range goal {
		next.Until[origin] = max(d.Until[origin], min(number, d.Until[origin]+maxStep))
	}
	return next
}

func (d *Delta) proto(set protocols.Name) *pb.Delta {
	m := &pb.Delta{Set: string(set), Until: d.Until.Progress().Proto()}
	if d.Since != nil {
		m.Since = d.Since.Progress().Proto()
	}
	return m
}

// ParseDelta checks a delta from a client or a cursor.
func ParseDelta(committee *identity.Committee, m *pb.Delta) (*Delta, error) {
	since, sinceErr := brb.ParseProgress(committee, m.GetSince())
	until, untilErr := brb.ParseProgress(committee, m.GetUntil())
	if err := cmp.Or(sinceErr, untilErr); err != nil {
		return nil, err
	}
	d := &Delta{Until: until.Cut()}
	if m.GetSince() == nil {
		return d, nil
	}
	d.Since = since.Cut()
	if step := (&Delta{Until: d.Since}).Next(d.Until); d.Until.Ahead(step.Until)+d.Since.Ahead(d.Until) > 0 {
		return nil, errors.New("the delta goes backwards, or too far")
	}
	return d, nil
}

const cursorVersion = 1

// Cursor returns text that marks the place just past one record of the delta.
func (d *Delta) Cursor(cluster identity.ClusterID, set protocols.Name, after protocols.RecordID) string {
	m := &pb.Cursor{Version: cursorVersion, Cluster: cluster[:8], Delta: d.proto(set), After: after[:]}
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
	case m.GetVersion() != cursorVersion:
		return nil, "", errors.New("the cursor is of a newer version than this program's")
	case m.GetDelta().GetSet() != string(set) || string(m.GetCluster()) != string(cluster[:8]):
		return nil, "", errors.New("the cursor is for another set or cluster")
	}
	d, err = ParseDelta(committee, m.GetDelta())
	return d, Key(m.GetAfter()), err
}
