package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
)

const (
	keySize    = len(identity.PublicKey{})
	headerSize = keySize + identity.SignatureSize
	recordSize = 256
)

// anyCluster goes into each signature, as a real cluster's ID would.
var anyCluster identity.ClusterID

var errSignature = errors.New("a request has a wrong signature")

// A request is a key, its signature, and then records. All of a run's have one size, so they need no frames.
type request []byte

func (r request) key() identity.PublicKey       { return identity.PublicKey(r[:keySize]) }
func (r request) signature() identity.Signature { return identity.Signature(r[keySize:headerSize]) }

func (r request) digest() []byte {
	digest := sha256.Sum256(r[headerSize:])
	return digest[:]
}

// signRequests returns all of a run's requests, end to end. Their records are random, and one key signs them.
func signRequests(ctx context.Context, s settings) ([]byte, error) {
	key := identity.GenerateKey()
	public := key.Public()
	all := make([]byte, s.requestCount()*s.requestSize())
	for r := range slices.Chunk(request(all), s.requestSize()) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		_, _ = rand.Read(r[headerSize:]) // It never fails.
		signature := key.Sign(identity.PurposeRequest, anyCluster, r.digest())
		copy(r, public[:])
		copy(r[keySize:], signature[:])
	}
	return all, nil
}

// verify checks requests that lie end to end. Several are checked as a batch, which is faster.
func verify(requests []byte, size int) error {
	if len(requests) == size {
		r := request(requests)
		if !r.key().Verify(identity.PurposeRequest, anyCluster, r.digest(), r.signature()) {
			return errSignature
		}
		return nil
	}
	batch := identity.NewBatch(len(requests) / size)
	for r := range slices.Chunk(request(requests), size) {
		batch.Add(r.key(), identity.PurposeRequest, anyCluster, r.digest(), r.signature())
	}
	if slices.Contains(batch.Verify(), false) {
		return errSignature
	}
	return nil
}
