package recovery

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
)

// A Life is the time that a server runs from one disk, with its signature on that. The zero Life is none.
type Life struct {
	brb.Origin
	// Nonce tells two lives apart that took the same incarnation.
	Nonce     identity.Nonce
	signature identity.Signature
}

const (
	claimSize = 3 + len(identity.Nonce{})
	lifeSize  = claimSize + identity.SignatureSize
)

func signLife(committee *identity.Committee, key *identity.Key, origin brb.Origin, nonce identity.Nonce) Life {
	l := Life{Origin: origin, Nonce: nonce}
	l.signature = key.Sign(identity.PurposeLife, committee.Domain(), l.appendClaim(nil))
	return l
}

func (l Life) isNone() bool { return l == Life{} }

// IsSigned checks the life's signature.
func (l Life) IsSigned(committee *identity.Committee) bool {
	return committee.Key(l.Member).Verify(identity.PurposeLife, committee.Domain(), l.appendClaim(nil), l.signature)
}

func appendOrigin(out []byte, o brb.Origin) []byte {
	return binary.BigEndian.AppendUint16(append(out, byte(o.Member)), uint16(o.Incarnation))
}

func (l Life) appendClaim(out []byte) []byte {
	return append(appendOrigin(out, l.Origin), l.Nonce[:]...)
}

func (l Life) appendTo(out []byte) []byte { return append(l.appendClaim(out), l.signature[:]...) }

func parseOrigin(committee *identity.Committee, data []byte) (o brb.Origin, inRange bool) {
	o = brb.Origin{Member: identity.Member(data[0]), Incarnation: brb.Incarnation(binary.BigEndian.Uint16(data[1:]))}
	return o, int(o.Member) < committee.N() && o.Incarnation < brb.MaxIncarnations
}

// ParseLives checks the form of a list of lives. A [Machine] checks the signatures of those that are news.
func ParseLives(committee *identity.Committee, data []byte) ([]Life, error) {
	if len(data)%lifeSize != 0 || len(data) > committee.N()*lifeSize {
		return nil, errors.New("a list of lives has a bad length")
	}
	var lives []Life
	for encoded := range slices.Chunk(data, lifeSize) {
		origin, inRange := parseOrigin(committee, encoded)
		if !inRange {
			return nil, errors.New("a life is out of range")
		}
		lives = append(lives, Life{origin, identity.Nonce(encoded[3:]), identity.Signature(encoded[claimSize:])})
	}
	return lives, nil
}
