package order

import (
	"crypto/sha256"
	"encoding/hex"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// Stores hold these, so a difference is a bug in the code.
func TestGoldenValuesVotesAndHistory(t *testing.T) {
	key := identity.KeyFromSeed([32]byte{1})
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	header := protocols.Header{Kind: protocols.KindOrder, Name: "l", Retry: protocols.RetryResumable}
	signed, err := protocols.SignRequest(key, committee.ID(), header, [][]byte{[]byte("x")})
	if err != nil {
		t.Fatal(err)
	}
	r := signed.Request()
	digests := []protocols.Digest{r.Digest}
	admitted := Admitted{r, []*admission{newAdmission(SignAdmission(committee, key, digests), digests)}}
	history := nextHistory(protocols.Digest{}, r.Digest[:])
	value := NewValue(Metadata{Height: 2, History: history}, []Admitted{admitted})
	voteHash := func(step tendermint.Step) []byte {
		vote := tendermint.Sign(committee, key, tendermint.Vote{Step: step, Height: 2, Round: 3, Digest: value.digest})
		hash := sha256.Sum256(vote.Proto().GetSignature())
		return hash[:]
	}
	attemptKey := state.AttemptKeyOf(r)
	for _, c := range []struct {
		name string
		got  []byte
		want string
	}{
		{"request", r.Digest[:], "56bec753bf6f18be549dc3baa6532a0945683ccb1796dae592ab33d68d3d4eb7"},
		{"attempt", attemptKey[:], "74ef5ca289e954f4bb5224e7332fec2c5cef64baac6e2e497d"},
		{"history", history[:], "b2058b60cfb3ddac0aeb70a3e71520c0fe7efdc07e76ffa1e859cda61c871f2c"},
		{"value", value.digest[:], "93e671d6f758e86e39c9ead3ddb69f538b2df3f44296cfcc091eeb98977a9a76"},
		{"prevote", voteHash(tendermint.Prevote), "5e3e0c7c12452cdc27c90b2c744c6a8f90a03ca068f8406a8e30b8d4e1dcccc0"},
		{
			"precommit", voteHash(tendermint.Precommit),
			"0705738ff7e5c1f9f69c0c57b60a5cf0b88e9067a6abacb38bbb0d641a8613d4",
		},
	} {
		if got := hex.EncodeToString(c.got); got != c.want {
			t.Errorf("%s = %s, want %s", c.name, got, c.want)
		}
	}
}
