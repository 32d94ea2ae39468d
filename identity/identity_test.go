package identity

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
)

func keys(n int) []PublicKey {
	out := make([]PublicKey, n)
	for i := range out {
		out[i] = KeyFromSeed([32]byte{byte(i)}).Public()
	}
	return out
}

// smallestOverlap finds, by trying every pair, the fewest members that two
// groups of the given size can share.
func smallestOverlap(n, size int) int {
	var groups []MemberSet
	for s := range MemberSet(1) << n {
		if s.Len() == size {
			groups = append(groups, s)
		}
	}
	least := n
	for _, a := range groups {
		for _, b := range groups {
			least = min(least, (a & b).Len())
		}
	}
	return least
}

func TestQuorumIsTheSmallestSizeThatSharesACorrectMember(t *testing.T) {
	for n := 1; n <= 11; n++ {
		for f := range MaxFaults(n) + 1 {
			q := must(NewCommittee(Nonce{}, f, keys(n))).Quorum()
			if smallestOverlap(n, q) <= f || smallestOverlap(n, q-1) > f || q > n-f {
				t.Errorf("n=%d f=%d: Q=%d is unsafe, needlessly large or out of reach", n, f, q)
			}
		}
	}
}

func TestCommitteeRefusals(t *testing.T) {
	for want, tc := range map[string]struct {
		f    int
		keys []PublicKey
	}{
		"3f+1":         {1, keys(3)},
		"is repeated":  {1, append(keys(3), keys(1)...)},
		"at least one": {0, nil},
		"at most 64":   {0, keys(65)},
		"negative":     {-1, keys(4)},
	} {
		if _, err := NewCommittee(Nonce{}, tc.f, tc.keys); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestClusterIDCoversNonceFaultsAndKeysButNotOrder(t *testing.T) {
	id := func(nonce Nonce, f int, k []PublicKey) ClusterID { return must(NewCommittee(nonce, f, k)).ID() }
	base := id(Nonce{}, 1, keys(4))
	reversed := keys(4)
	slices.Reverse(reversed)
	if id(Nonce{}, 1, reversed) != base {
		t.Error("the order of members changed the ID")
	}
	if slices.Contains([]ClusterID{id(Nonce{1}, 1, keys(4)), id(Nonce{}, 0, keys(4)), id(Nonce{}, 1, keys(5)[1:])},
		base) {
		t.Error("two different clusters share an ID")
	}
	if got := must(NewCommittee(Nonce{}, 0, keys(MaxMembers))).All().Len(); got != MaxMembers {
		t.Errorf("the largest committee has %d members", got)
	}
}

func TestSignatureIsBoundToPurposeClusterMessageAndKey(t *testing.T) {
	key := GenerateKey()
	message := []byte("m")
	public := key.Public()
	signature := key.Sign(PurposeRequest, ClusterID{1}, message)
	if !public.Verify(PurposeRequest, ClusterID{1}, message, signature) {
		t.Fatal("a good signature was refused")
	}
	if public.Verify(PurposeBatch, ClusterID{1}, message, signature) ||
		public.Verify(PurposeRequest, ClusterID{2}, message, signature) ||
		public.Verify(PurposeRequest, ClusterID{1}, []byte("n"), signature) ||
		GenerateKey().Public().Verify(PurposeRequest, ClusterID{1}, message, signature) {
		t.Error("a signature was accepted outside what it was made for")
	}
}

func TestKeyTextRoundTripsAndStaysSecret(t *testing.T) {
	key := GenerateKey()
	back, err := DecodeKey(key.Encode() + "\r\n")
	if err != nil || back.Public() != key.Public() {
		t.Fatalf("got %v, %v", back, err)
	}
	if got := must(ParsePublicKey(fmt.Sprint(key))); got != key.Public() {
		t.Errorf("a key prints as %s, want its peer ID", got)
	}
	damaged := must(base64.StdEncoding.DecodeString(key.Encode()))
	damaged[10] ^= 1
	other, _, _ := crypto.GenerateSecp256k1Key(nil)
	for _, data := range [][]byte{damaged, damaged[:20], must(crypto.MarshalPrivateKey(other))} {
		text := base64.StdEncoding.EncodeToString(data)
		if _, err := DecodeKey(text); err == nil || strings.Contains(err.Error(), text[8:20]) {
			t.Errorf("got %v, want an error that does not quote the key", err)
		}
	}
}

func FuzzDecodeKey(f *testing.F) {
	f.Add(KeyFromSeed([32]byte{1}).Encode())
	f.Add("CAESAA==")
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := DecodeKey(text); err == nil && must(DecodeKey(key.Encode())).Public() != key.Public() {
			t.Error("the key changed on being written again")
		}
	})
}

func TestABatchAgreesWithSingleChecksAndTheZeroKeySignsNothing(t *testing.T) {
	key := GenerateKey()
	message := []byte("message")
	good := key.Sign(PurposeRequest, ClusterID{}, message)
	// R is the identity and S is zero, which ZIP-215 accepts from any key of small order.
	keys := []PublicKey{key.Public(), key.Public(), {}, key.Public()}
	signatures := []Signature{good, {2}, {1}, good}
	batch := NewBatch(len(keys))
	for i := range keys {
		batch.Add(keys[i], PurposeRequest, ClusterID{}, message, signatures[i])
	}
	for i, valid := range batch.Verify() {
		if want := signatures[i] == good; valid != want ||
			keys[i].Verify(PurposeRequest, ClusterID{}, message, signatures[i]) != want {
			t.Errorf("signature %d should be judged %v", i, want)
		}
	}
}
