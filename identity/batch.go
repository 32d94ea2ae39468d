package identity

import (
	"crypto/rand"
	"crypto/sha512"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
)

// A Batch checks many signatures together, for a third of the cost of checking each.
type Batch struct{ claims []claim }

// A claim is that a key has signed some bytes.
type claim struct {
	key       PublicKey
	signed    []byte
	signature Signature
}

// NewBatch returns an empty batch with room for some signatures.
func NewBatch(room int) *Batch { return &Batch{claims: make([]claim, 0, room)} }

// Add puts a signature in the batch. Its arguments are those of [PublicKey.Verify].
func (b *Batch) Add(p PublicKey, purpose Purpose, cluster ClusterID, message []byte, signature Signature) {
	b.claims = append(b.claims, claim{p, signedBytes(purpose, cluster, message), signature})
}

// Verify returns what [PublicKey.Verify] would for each signature, in the order of adding.
func (b *Batch) Verify() []bool {
	valid := make([]bool, len(b.claims))
	all := allHold(b.claims)
	for i, c := range b.claims {
		valid[i] = all || c.holds()
	}
	return valid
}

// weightSize is the bytes of a random weight. A bad batch passes with a chance of 2^-128.
const weightSize = 16

// allHold checks ZIP-215's batch equation: with random weights z, and k the hash of R, A and the
// message, 8(Σ zR + Σ zkA − (Σ zs)B) is the identity. The library's own batch has a term for each A.
// This one has a term for each distinct A, which halves the work on one client's stream.
func allHold(claims []claim) bool {
	var (
		weights = make([]byte, weightSize*len(claims))
		rs      = make([]curve.EdwardsPoint, len(claims))
		zs      = make([]scalar.Scalar, len(claims))
		ofBase  scalar.Scalar
		ofKey   = map[PublicKey]*scalar.Scalar{}
		scalars = append(make([]*scalar.Scalar, 0, len(claims)+2), &ofBase)
		points  = append(make([]*curve.EdwardsPoint, 0, len(claims)+2), curve.ED25519_BASEPOINT_POINT)
	)
	_, _ = rand.Read(weights) // crypto/rand.Read never returns an error.
	for i := range claims {
		c := &claims[i]
		z := &zs[i]
		if ofKey[c.key] == nil {
			a := new(curve.EdwardsPoint)
			if c.key == (PublicKey{}) || !decompress(a, c.key[:]) {
				return false
			}
			ofKey[c.key] = new(scalar.Scalar)
			scalars = append(scalars, ofKey[c.key])
			points = append(points, a)
		}
		var weight [scalar.ScalarSize]byte
		var s, k scalar.Scalar
		copy(weight[:weightSize], weights[i*weightSize:])
		hash := c.hash()
		_, zErr := z.SetBits(weight[:])
		_, sErr := s.SetCanonicalBytes(c.signature[curve.CompressedPointSize:])
		_, kErr := k.SetBytesModOrderWide(hash[:])
		if zErr != nil || sErr != nil || kErr != nil || !decompress(&rs[i], c.signature[:curve.CompressedPointSize]) {
			return false
		}
		ofBase.Sub(&ofBase, s.Mul(z, &s))
		ofKey[c.key].Add(ofKey[c.key], k.Mul(z, &k))
		scalars = append(scalars, z)
		points = append(points, &rs[i])
	}
	return new(curve.EdwardsPoint).MultiscalarMulVartime(scalars, points).IsSmallOrder()
}

func (c claim) hash() [sha512.Size]byte {
	var room [256]byte
	return sha512.Sum512(append(append(append(room[:0], c.signature[:curve.CompressedPointSize]...), c.key[:]...),
		c.signed...))
}

// decompress takes every encoding of a point, canonical or not, as ZIP-215 requires.
func decompress(into *curve.EdwardsPoint, encoded []byte) bool {
	_, err := into.SetCompressedY((*curve.CompressedEdwardsY)(encoded))
	return err == nil
}
