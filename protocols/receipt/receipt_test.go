package receipt

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
)

func sample() (*identity.Committee, *Receipt) {
	var keys []*identity.Key
	var public []identity.PublicKey
	for i := range byte(7) {
		keys = append(keys, identity.KeyFromSeed([32]byte{i}))
		public = append(public, keys[i].Public())
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, 2, public)
	r := &Receipt{
		Version: firstVersion, Cluster: committee.ID(),
		Claim: Claim{Kind: KindLedger, Name: "diary", Owner: public[0], Index: 12, Record: protocols.IDOf(nil)},
	}
	for _, key := range keys[:3] {
		signature := r.Sign(key, committee.ID())
		r.Signatures = append(r.Signatures, Signature{Server: key.Public(), Signature: signature[:]})
	}
	return committee, r
}

func verify(committee *identity.Committee, text []byte) (*Receipt, error) {
	r, err := Parse(text)
	if err != nil {
		return nil, err
	}
	return r, r.Verify(committee)
}

func TestAnyChangeMakesAReceiptInvalid(t *testing.T) {
	stranger := identity.GenerateKey()
	for what, change := range map[string]func(*Receipt){
		"nothing":           func(*Receipt) {},
		"the record":        func(r *Receipt) { r.Record[0] ^= 1 },
		"the name":          func(r *Receipt) { r.Name = "dairy" },
		"the cluster":       func(r *Receipt) { r.Cluster[0] ^= 1 },
		"the index":         func(r *Receipt) { r.Index++ },
		"the owner":         func(r *Receipt) { r.Owner = stranger.Public() },
		"the kind":          func(r *Receipt) { r.Kind = KindSet },
		"an unsigned field": func(r *Receipt) { r.Deal[0] = 1 },
		"one signer twice":  func(r *Receipt) { r.Signatures[2] = r.Signatures[0] },
		"only f signers":    func(r *Receipt) { r.Signatures = r.Signatures[:2] },
		"a short signature": func(r *Receipt) { r.Signatures[0].Signature = nil },
		"a stranger": func(r *Receipt) {
			signature := r.Sign(stranger, r.Cluster)
			r.Signatures[2] = Signature{Server: stranger.Public(), Signature: signature[:]}
		},
	} {
		committee, r := sample()
		change(r)
		text, _ := json.MarshalIndent(r, "", "  ")
		if _, err := verify(committee, text); (err == nil) != (what == "nothing") {
			t.Errorf("after changing %s: %v", what, err)
		}
	}
}

func TestWhatNobodySignedIsRefused(t *testing.T) {
	committee, r := sample()
	text, _ := json.Marshal(r)
	for _, extra := range []string{`"note":"paid",`, `"name":"another",`, `"NAME" : "another",`} {
		if _, err := verify(committee, []byte("{"+extra+string(text[1:]))); err == nil {
			t.Errorf("%s was let through", extra)
		}
	}
	if _, err := verify(committee, []byte(strings.Replace(string(text), `"version":1`, `"version":3,"more":1`,
		1))); !errors.Is(err, ErrNewer) {
		t.Errorf("got %v", err)
	}
}

// This follows docs/receipts.md, with the standard library alone.
func TestTheSignedBytesAreAsDocumented(t *testing.T) {
	_, r := sample()
	words := strings.Join([]string{"ledger", "diary", r.Owner.String(), "12", r.Record.String()}, " ")
	for _, s := range r.Signatures {
		if !ed25519.Verify(s.Server[:], slices.Concat([]byte("bdso/1/receipt\x00"), r.Cluster[:], []byte(words)),
			s.Signature) {
			t.Error("the documented check fails")
		}
	}
}

func TestEveryMemberMaySignButJunkIsRefusedBeforeItIsDecoded(t *testing.T) {
	_, r := sample()
	r.Signatures = slices.Repeat(r.Signatures[:1], identity.MaxMembers)
	text, _ := json.Marshal(r)
	if _, err := Parse(text); err != nil {
		t.Error(err)
	}
	junk := []byte(`{"signatures":[` + strings.Repeat("{},", 10_000) + "{}]}")
	memcap.Check(t, len(junk), func() {
		if _, err := Parse(junk); err == nil {
			t.Error("it was accepted")
		}
	})
}

// The text has a part that repeats, which mutation would not find.
func FuzzReceipt(f *testing.F) {
	committee, genuine := sample()
	valid, _ := json.Marshal(genuine)
	f.Add(string(valid), "", uint16(0), "")
	f.Add(`{"signatures":[`, `{},`, uint16(maxCommas), `{}]}`)
	f.Add(`{"signatures":[`, `0,`, uint16(5000), `0]}`)
	f.Add(`{"signatures":[`, `null,`, uint16(maxCommas), `null]}`)
	f.Add(`{"authors":[`, `null,`, uint16(maxCommas), `null]}`)
	f.Add(`{`, `"version":"",`, uint16(1000), `"kind":"set"}`)
	f.Add(`{"name":"`, `<`, uint16(10_000), `"}`)
	f.Add(`{"name":`, `[`, uint16(10_000), ``)
	f.Fuzz(func(t *testing.T, start, repeated string, times uint16, end string) {
		text := []byte(start + strings.Repeat(repeated, min(int(times), 32<<10/max(len(repeated), 1))) + end)
		// The constant is for maxCommas empty signatures, or the 10,000 brackets that the library may be inside.
		memcap.Check(t, 48*len(text)+3<<20, func() { _, _ = verify(committee, text) })
		if r, err := verify(committee, text); err == nil && r.Claim != genuine.Claim {
			t.Errorf("%v was verified, and nobody signed it", r.Claim)
		}
	})
}
