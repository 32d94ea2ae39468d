package gset

import (
	"bytes"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func (r *Read) noteStamp(from identity.Member, reply *pb.Reply) {
	if r.stamped == nil {
		r.stamped = map[identity.Member]*pb.Reply{}
	}
	if len(reply.GetStamp()) > 0 && r.stamped[from] == nil {
		r.stamped[from] = reply
	}
}

// Lies passes on each server whose page differs from that of f+1 others with the same progress. A server that is
// merely ahead or behind is never among them.
func (r *Read) Lies(note func(identity.Member, protocols.LieKind)) {
	members := slices.Sorted(maps.Keys(r.stamped))
	for _, m := range members {
		own := r.stamped[m]
		for _, other := range members {
			theirs := r.stamped[other]
			differs := bytes.Equal(own.GetStamp(), theirs.GetStamp()) && !bytes.Equal(own.GetPage(), theirs.GetPage())
			if differs && r.alike(theirs) >= r.probe.committee.OneCorrect() {
				note(m, r.lieIn(own.GetPage(), theirs.GetPage()))
				break
			}
		}
	}
}

func (r *Read) alike(reply *pb.Reply) (count int) {
	for _, other := range r.stamped {
		if bytes.Equal(reply.GetStamp(), other.GetStamp()) && bytes.Equal(reply.GetPage(), other.GetPage()) {
			count++
		}
	}
	return count
}

// lieIn goes by the first key at which a page differs from the true one.
func (r *Read) lieIn(page, truth []byte) protocols.LieKind {
	width := r.page.width
	for len(page) >= width && len(truth) >= width && bytes.Equal(page[:width], truth[:width]) {
		page = page[width:]
		truth = truth[width:]
	}
	if len(page) > 0 && (len(truth) == 0 || bytes.Compare(page, truth) < 0) {
		return protocols.Forged
	}
	return protocols.Omitted
}
