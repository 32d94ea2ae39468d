package identity

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
)

// A smith makes the signatures on which careless verifiers disagree.
type smith struct{ *rand.Rand }

func (s smith) bytes(into []byte) []byte {
	for i := range into {
		into[i] = byte(s.Uint32())
	}
	return into
}

// point returns a secret and its public point: as a signer would make it, or with a part of small
// order, or of small order alone in an encoding that is not canonical.
func (s smith) point() (*scalar.Scalar, [32]byte) {
	if s.IntN(5) == 0 {
		negativeZero := [32]byte{0: 1, 31: 0x80}
		aboveThePrime := [32]byte(slices.Repeat([]byte{0xff}, 32))
		aboveThePrime[0] = 0xed + byte(s.IntN(2))
		return scalar.New(), [][32]byte{negativeZero, aboveThePrime}[s.IntN(2)]
	}
	secret, _ := scalar.NewFromBytesModOrderWide(s.bytes(make([]byte, 64)))
	p := new(curve.EdwardsPoint).MulBasepoint(curve.ED25519_BASEPOINT_TABLE, secret)
	return secret, *new(curve.CompressedEdwardsY).SetEdwardsPoint(p.Add(p, curve.EIGHT_TORSION[s.IntN(8)*s.IntN(2)]))
}

// claims returns valid signatures by a few keys.
func (s smith) claims(count int) []claim {
	var secret *scalar.Scalar
	var key PublicKey
	claims := make([]claim, count)
	for i := range claims {
		if i == 0 || s.IntN(4) == 0 {
			secret, key = s.point()
		}
		nonce, r := s.point()
		c := &claims[i]
		c.key = key
		c.signed = s.bytes(make([]byte, s.IntN(300)))
		copy(c.signature[:], r[:])
		hash := c.hash()
		k, _ := scalar.NewFromBytesModOrderWide(hash[:])
		_ = k.Add(k.Mul(k, secret), nonce).ToBytes(c.signature[32:])
	}
	return claims
}

func addTo(number, more []byte) {
	carry := 0
	for i := range number {
		carry += int(number[i]) + int(more[i])
		number[i] = byte(carry)
		carry >>= 8
	}
}

func TestTheBatchEquationHoldsExactlyWhenEverySignatureDoes(t *testing.T) {
	var one, minusOne, order [32]byte
	one[0] = 1
	_ = scalar.New().Neg(scalar.One()).ToBytes(minusOne[:])
	order = minusOne
	addTo(order[:], one[:])
	spoilers := map[string]func(s smith, a, b *claim){
		"nothing":           func(smith, *claim, *claim) {},
		"a signature bit":   func(s smith, a, _ *claim) { a.signature[s.IntN(SignatureSize)] ^= 1 << s.IntN(8) },
		"a key bit":         func(s smith, a, _ *claim) { a.key[s.IntN(len(a.key))] ^= 1 << s.IntN(8) },
		"the message":       func(_ smith, a, _ *claim) { a.signed = append(a.signed, 0) },
		"s above the order": func(_ smith, a, _ *claim) { addTo(a.signature[32:], order[:]) },
		"the zero key":      func(_ smith, a, _ *claim) { *a = claim{} },
		"errors that cancel": func(_ smith, a, b *claim) {
			for c, by := range map[*claim]*scalar.Scalar{a: scalar.One(), b: scalar.New().Neg(scalar.One())} {
				value, _ := scalar.NewFromCanonicalBytes(c.signature[32:])
				_ = value.Add(value, by).ToBytes(c.signature[32:])
			}
		},
	}
	for name, spoil := range spoilers {
		passed := 0
		rounds := 60
		for seed := range rounds {
			s := smith{rand.New(rand.NewPCG(uint64(seed), 0))}
			claims := s.claims([]int{2, 3, 9, 20, 20, 200}[seed%6]) // The library changes method at 190 terms.
			at := s.IntN(len(claims) - 1)
			spoil(s, &claims[at], &claims[at+1])
			each := !slices.ContainsFunc(claims, func(c claim) bool { return !c.holds() })
			if allHold(claims) != each {
				t.Fatalf("%s spoilt, seed %d: the batch says %v", name, seed, !each)
			} else if each {
				passed++
			}
		}
		// A key of small order signs every message, so a few survive.
		if name == "nothing" && passed != rounds || name != "nothing" && passed > rounds/2 {
			t.Errorf("%s spoilt: %d of %d batches pass", name, passed, rounds)
		}
	}
}
