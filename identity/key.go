// Package identity holds what every other package needs to know about who is
// who: keys, signatures that are bound to a purpose and a cluster, and the
// committee of servers with all of its quorum sizes.
package identity

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// A Key is a peer's Ed25519 private key. It authenticates libp2p connections
// and makes every signature of that peer.
type Key struct {
	private ed25519.PrivateKey
	public  PublicKey
}

// GenerateKey returns a new random key.
func GenerateKey() *Key {
	var seed [ed25519.SeedSize]byte
	_, _ = rand.Read(seed[:]) // crypto/rand.Read never returns an error.
	return KeyFromSeed(seed)
}

// KeyFromSeed returns the key that a 32-byte secret determines.
func KeyFromSeed(seed [32]byte) *Key {
	private := ed25519.NewKeyFromSeed(seed[:])
	return &Key{private: private, public: PublicKey(private[ed25519.SeedSize:])}
}

// DecodeKey reads the text that [Key.Encode] writes. Its errors never quote
// the text.
func DecodeKey(text string) (*Key, error) {
	joined := make([]byte, 0, len(text))
	for part := range strings.FieldsSeq(text) {
		joined = append(joined, part...)
	}
	data, err := base64.StdEncoding.AppendDecode(nil, joined)
	if err != nil {
		return nil, errors.New("not a key: it is not base64")
	}
	decoded, err := crypto.UnmarshalPrivateKey(data)
	if err != nil {
		return nil, errors.New("not a libp2p private key of a type that this version knows")
	}
	raw, err := decoded.Raw()
	if err != nil || decoded.Type() != crypto.Ed25519 {
		return nil, fmt.Errorf("the key's type is %s, and only Ed25519 keys can be used", decoded.Type())
	}
	key := KeyFromSeed([32]byte(raw))
	if key.public != PublicKey(raw[ed25519.SeedSize:]) {
		return nil, errors.New("the key is damaged: its private and public halves do not match")
	}
	return key, nil
}

// Encode returns the key as base64 of its libp2p protobuf form, which is how
// other libp2p programs store theirs. The result is secret.
func (k *Key) Encode() string {
	return base64.StdEncoding.EncodeToString(must(crypto.MarshalPrivateKey(k.Libp2p())))
}

// Public returns the public half of the key.
func (k *Key) Public() PublicKey { return k.public }

// Libp2p returns the key in the form that a libp2p host takes.
func (k *Key) Libp2p() crypto.PrivKey {
	return must(crypto.UnmarshalEd25519PrivateKey(k.private))
}

// String returns the peer ID, so that printing a key gives no secret away.
func (k *Key) String() string { return k.public.String() }

// A PublicKey names a server or a client. Its text form is its libp2p peer ID.
type PublicKey [ed25519.PublicKeySize]byte

// maxPeerIDText is above the length of a key's peer ID in any base. Decoding base 58 takes time with the
// square of the length.
const maxPeerIDText = 512

// ParsePublicKey reads a peer ID such as 12D3KooW….
func ParsePublicKey(text string) (PublicKey, error) {
	if len(text) <= maxPeerIDText {
		if id, err := peer.Decode(text); err == nil {
			return PublicKeyOf(id)
		}
	}
	return PublicKey{}, fmt.Errorf("%.60q is not a peer ID (`bdso-peer id` prints one)", text)
}

// PublicKeyOf returns the key that an Ed25519 peer ID embeds.
func PublicKeyOf(id peer.ID) (PublicKey, error) {
	public, err := id.ExtractPublicKey()
	if err != nil || public.Type() != crypto.Ed25519 {
		return PublicKey{}, fmt.Errorf("%s is not the peer ID of an Ed25519 key", id)
	}
	return PublicKey(must(public.Raw())), nil
}

// PeerID returns the libp2p peer ID of the key.
func (p PublicKey) PeerID() peer.ID {
	return must(peer.IDFromPublicKey(must(crypto.UnmarshalEd25519PublicKey(p[:]))))
}

// String returns the peer ID as text.
func (p PublicKey) String() string { return p.PeerID().String() }

// MarshalText writes the peer ID.
func (p PublicKey) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads a peer ID.
func (p *PublicKey) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePublicKey(string(text))
	return err
}

// must unwraps conversions that fail only on a wrong key length, which the
// types of this package rule out.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
