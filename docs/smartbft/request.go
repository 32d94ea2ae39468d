package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"

	bft "github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

const (
	headerSize  = ed25519.PublicKeySize + ed25519.SignatureSize
	requestSize = 256
)

// A request is a key, its signature, and a body that begins with the request's number.
type request []byte

type digest = [sha256.Size]byte

func (r request) key() []byte       { return r[:ed25519.PublicKeySize] }
func (r request) signature() []byte { return r[ed25519.PublicKeySize:headerSize] }
func (r request) body() []byte      { return r[headerSize:] }
func (r request) digest() digest    { return sha256.Sum256(r) }

func (r request) info() bft.RequestInfo {
	return bft.RequestInfo{ClientID: "c", ID: string(r.body()[:8])}
}

// keyOf returns a server's key, or for 0 the client's. They guard nothing, so each process can derive them all.
func keyOf(id serverID) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(id)}, ed25519.SeedSize))
}

func publicOf(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

func signRequests(ctx context.Context, count int) ([]request, error) {
	key := keyOf(0)
	public := publicOf(key)
	requests := make([]request, count)
	for i := range requests {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		r := make(request, requestSize)
		binary.BigEndian.PutUint64(r.body(), uint64(i))
		copy(r.key(), public)
		copy(r.signature(), ed25519.Sign(key, r.body()))
		requests[i] = r
	}
	return requests, nil
}
