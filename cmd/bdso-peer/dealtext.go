package main

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/deal"
)

// explainDeal says in words what a party would be agreeing to.
func explainDeal(d *client.Deal, t *deal.Terms, me identity.PublicKey) string {
	var text strings.Builder
	fmt.Fprintf(&text, "Deal %q\n  ID           %s\n  Coordinator  %s\n", t.Label, t.ID(), t.Coordinator)
	if t.Helpers != nil {
		fmt.Fprintf(&text, "  Helpers      %s (the ID that targets must trust), watching set %s:\n", t.Carriers(),
			t.Helpers.Set)
		for _, key := range t.Helpers.Keys {
			fmt.Fprintf(&text, "                 %s\n", key)
		}
	}
	fmt.Fprintf(&text, "Once every party has accepted, these %d records all land; until then, none does.", len(t.Legs))
	for i, l := range t.Legs {
		who := l.Party.String()
		what := describeWhole(client.Record{ID: l.Record, Data: d.Legs[i].Record})
		where := "the coordinating cluster"
		if l.Party == me {
			who += " (you)"
		}
		if file := d.Legs[i].RecordFile; file != "" {
			what += fmt.Sprintf(", from the file %q", file)
		}
		if l.Target != t.Coordinator {
			where = "cluster " + l.Target.String()
		}
		action := "adds to set " + d.Legs[i].Set
		if d.Legs[i].Set == "" {
			action = "appends to ordered ledger " + d.Legs[i].Ordered
		}
		fmt.Fprintf(&text, "\n  Leg %d: %s\n    %s of %s\n    %s", i+1, who, action, where, what)
	}
	return text.String()
}

// describeWhole shows all of a record that is text, since a party signs it for good. Each line is quoted with its end,
// so that none can pass for part of the explanation, or move the cursor.
func describeWhole(r client.Record) string {
	if !utf8.Valid(r.Data) || bytes.IndexByte(r.Data, 0) >= 0 && len(r.Data) > longestEscaped {
		return marker(r) + ", which is not text"
	}
	lines := []string{}
	for line := range strings.Lines(string(r.Data)) {
		lines = append(lines, strconv.QuoteToGraphic(line))
	}
	return cmp.Or(strings.Join(lines, "\n    "), `""`)
}

// longestEscaped is the longest record with a NUL that is shown, in bytes. A longer one is most likely binary.
const longestEscaped = 4 << 10

func explainStatus(s client.DealStatus) string {
	text := fmt.Sprintf("Deal %q is complete.", s.Label)
	if !s.Complete {
		text = fmt.Sprintf("Deal %q is waiting for %s.", s.Label, awaited(s))
	}
	for i, l := range s.Legs {
		state := "not yet accepted by " + l.Party.String()
		switch {
		case l.Index > 0:
			state = fmt.Sprint("delivered, as entry ", l.Index)
		case l.Delivered:
			state = "delivered"
		case l.Problem != "":
			state = fmt.Sprintf("accepted; the coordinator keeps trying cluster %s, and says: %s", l.Cluster, l.Problem)
		case l.Accepted:
			state = "accepted"
		}
		text += fmt.Sprintf("\n  Leg %d (%s %s): %s", i+1, l.Kind, l.Name, state)
	}
	return text
}

// awaited names the parties that have yet to accept, or else the targets that lack their legs.
func awaited(s client.DealStatus) string {
	var parties, targets []string
	for _, l := range s.Legs {
		if party := l.Party.String(); !l.Accepted && !slices.Contains(parties, party) {
			parties = append(parties, party)
		}
		if !l.Delivered && !slices.Contains(targets, l.Name) {
			targets = append(targets, l.Name)
		}
	}
	if len(parties) > 0 {
		return "acceptance by " + strings.Join(parties, ", ")
	}
	return "delivery to " + strings.Join(targets, ", ")
}

// countDone counts the steps that a deal has taken.
func countDone(s client.DealStatus) (steps int) {
	for _, l := range s.Legs {
		for _, done := range []bool{l.Accepted, l.Delivered} {
			if done {
				steps++
			}
		}
	}
	return steps
}
