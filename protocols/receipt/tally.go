package receipt

import (
	"encoding/hex"
	"fmt"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// A Hash stands for all the records of an export. Its text form is hexadecimal.
type Hash [protocols.DigestSize]byte

// String returns the hash in hexadecimal.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText writes what String returns.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText reads only what MarshalText writes.
func (h *Hash) UnmarshalText(text []byte) error {
	decoded, _ := hex.AppendDecode(nil, text)
	copy(h[:], decoded)
	if h.String() != string(text) {
		return fmt.Errorf("%.70q is not a hash", text)
	}
	return nil
}

// A Tally sums up an export. Its parts are sets and ledgers. The records of each are chained as a ledger's entries are,
// and so are the parts. The zero value is that of an empty export.
type Tally struct {
	Count uint64
	Parts ledger.Head
}

// With returns the tally after one more part, given the chain of its records. An empty part leaves no trace.
func (t Tally) With(o protocols.Object, records ledger.Head) Tally {
	if records.Length == 0 {
		return t
	}
	c := ClaimOf(o, 0, protocols.RecordID{})
	text := fmt.Sprint(c.Kind, " ", c.Name, " ")
	if c.Kind == KindLedger {
		text += c.Owner.String() + " "
	}
	text += Hash(records.Hash).String()
	return Tally{t.Count + records.Length, t.Parts.Next(protocols.IDOf([]byte(text)))}
}

// Claim returns what a seal on the export says.
func (t Tally) Claim(isWhole bool) Claim {
	return Claim{Kind: KindSeal, Count: t.Count, Hash: Hash(t.Parts.Hash), Whole: isWhole}
}
