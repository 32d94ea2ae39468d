package helpers

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Poll gathers the helpers' promises for a party, from the records of their set.
type Poll struct {
	terms *deal.Terms
	nonce uint64
	// These are in the order of the helpers' keys. Only an answer to this very poll counts as a refusal,
	// since an operator may have listed a target since an earlier one.
	promised []deal.Legs
	answered []bool
}

// NewPoll returns the poll of a deal that has helpers. The nonce must be random, and not 0.
func NewPoll(t *deal.Terms, nonce uint64) *Poll {
	n := len(t.Helpers.Keys)
	return &Poll{terms: t, nonce: nonce, promised: make([]deal.Legs, n), answered: make([]bool, n)}
}

// Query returns the record that asks the helpers. It commits nobody, and so is not signed.
func (p *Poll) Query() []byte {
	m := &pb.HelperQuery{Terms: p.terms.Encode(), Nonce: p.nonce}
	return pb.Marshal(&pb.Posting{Of: &pb.Posting_Query{Query: m}})
}

// Read takes any record of the set.
func (p *Poll) Read(record []byte) {
	var m pb.Posting
	id := p.terms.ID()
	if pb.Unmarshal(record, &m, maxFields) != nil || !bytes.Equal(m.GetPromise().GetDeal(), id[:]) {
		return
	}
	promise, err := parsePromise(p.terms.Coordinator, m.GetPromise())
	seat := slices.Index(p.terms.Helpers.Keys, promise.helper)
	if err != nil || seat < 0 {
		return
	}
	p.promised[seat] |= promise.legs
	if promise.nonce == p.nonce {
		p.answered[seat] = true
	}
}

// count returns how many helpers have promised a leg, and how many have refused it.
func (p *Poll) count(leg int) (promises, refusals int) {
	for seat, legs := range p.promised {
		switch {
		case legs.Has(leg):
			promises++
		case p.answered[seat]:
			refusals++
		}
	}
	return promises, refusals
}

// Promised reports whether t+1 helpers have promised each leg. Only then may the party sign.
func (p *Poll) Promised() bool { return p.weakestLeg() < 0 }

// Refused reports whether so many helpers have refused a leg that the rest are too few.
func (p *Poll) Refused() bool {
	leg := p.weakestLeg()
	if leg < 0 {
		return false
	}
	_, refusals := p.count(leg)
	return len(p.promised)-refusals < oneCorrect(p.terms)
}

// weakestLeg returns, of the legs that have too few promises, the one with most refusals; or -1.
func (p *Poll) weakestLeg() int {
	weakest := -1
	most := -1
	for leg := range p.terms.Legs {
		promises, refusals := p.count(leg)
		if promises < oneCorrect(p.terms) && refusals > most {
			weakest = leg
			most = refusals
		}
	}
	return weakest
}

// Problem says why the party may not sign yet, and what would help. It is empty if the party may.
func (p *Poll) Problem() string {
	leg := p.weakestLeg()
	if leg < 0 {
		return ""
	}
	var refusing, silent []string
	for seat, key := range p.terms.Helpers.Keys {
		switch {
		case p.promised[seat].Has(leg):
		case p.answered[seat]:
			refusing = append(refusing, key.String())
		default:
			silent = append(silent, key.String())
		}
	}
	promises, _ := p.count(leg)
	text := fmt.Sprintf("leg %d needs the promises of %d helpers, and has %d", leg+1, oneCorrect(p.terms), promises)
	if len(refusing) > 0 {
		text += fmt.Sprintf("; target %s is not listed by %s (add it there with `bdso-peer cluster add-target`)",
			p.terms.Legs[leg].Target, strings.Join(refusing, ", "))
	}
	if len(silent) > 0 && !p.Refused() {
		text += fmt.Sprintf("; no answer from %s (start `bdso-peer helper %s` there, or upgrade it if it runs)",
			strings.Join(silent, ", "), p.terms.Helpers.Set)
	}
	return text
}
