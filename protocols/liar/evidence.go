package liar

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// These lies are well signed, so only the other servers' word can show them up.

func statementsReply(all []*pb.Statement) *pb.Reply {
	return &pb.Reply{Of: &pb.Reply_Statements{Statements: &pb.Statements{Statements: all}}}
}

// falseDetails names the liar as the author of each record.
func (h *honest) falseDetails(q *pb.DetailsQuery, time protocols.Time) *pb.Reply {
	var all []*pb.Statement
	for _, m := range q.GetClaims() {
		claim, _ := receipt.ParseClaim(m)
		all = append(all, claim.State(h.Key, h.Committee.Domain(), time, h.Key.Public()))
	}
	return statementsReply(all)
}

// falseDenial says that each record is absent until the end of time.
func (h *honest) falseDenial(q *pb.FetchQuery) *pb.Reply {
	var all []*pb.Statement
	ids, _ := protocols.SplitHashes[protocols.RecordID](q.GetIds(), receipt.MaxClaims)
	for _, id := range ids {
		claim := receipt.Claim{Kind: receipt.KindAbsent, Name: protocols.Name(q.GetSet()), Record: id}
		all = append(all, claim.State(h.Key, h.Committee.Domain(), protocols.MaxTime))
	}
	return statementsReply(all)
}

// falseSeal says that there is nothing to export.
func (h *honest) falseSeal(q *pb.SealQuery) *pb.Reply {
	statement := receipt.Tally{}.Claim(q.GetWhole()).State(h.Key, h.Committee.Domain(), protocols.MaxTime)
	return &pb.Reply{Of: &pb.Reply_Sealing{Sealing: &pb.Sealing{Statement: statement}}}
}
