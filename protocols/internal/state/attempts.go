package state

import (
	"crypto/sha256"
	"math"

	"github.com/bdso-project/bdso/protocols"
)

// An Attempt is a request that has been appended to an ordered ledger, as a retry would find it.
type Attempt struct {
	First     uint64
	Records   int
	Resumable bool
}

// An AttemptKey is shared by the requests that may be attempts at one append: those with the same
// author, nonce, first record and ledger.
type AttemptKey [1 + 24]byte

// AttemptKeyOf returns a request's key.
func AttemptKeyOf(r *protocols.Request) (key AttemptKey) {
	data := make([]byte, 0, 160)
	data = append(data, r.Author[:]...)
	data = append(data, r.Nonce[:]...)
	data = append(data, r.IDs[0][:]...)
	data = append(data, r.Name...)
	hash := sha256.Sum256(data)
	key[0] = tagAttempts
	copy(key[1:], hash[:])
	return key
}

// Attempts returns those that have a key, oldest first.
func (v *View) Attempts(key AttemptKey) (attempts []Attempt) {
	v.key = append(v.key[:0], key[:]...)
	value, _ := v.kv.Get(v.key)
	d := decoder{rest: value}
	for len(d.rest) > 0 {
		var a Attempt
		a.First = d.number(protocols.MaxIndex)
		a.Records = int(d.number(protocols.MaxRequestRecords))
		a.Resumable = d.number(1) == 1
		attempts = append(attempts, a)
	}
	if d.failed {
		v.damaged(v.key)
		return nil
	}
	return attempts
}

// SaveAttempts keeps all those that have a key.
func (s *State) SaveAttempts(key AttemptKey, attempts []Attempt) {
	s.value = s.value[:0]
	for _, a := range attempts {
		var resumable uint64
		if a.Resumable {
			resumable = 1
		}
		s.value = appendNumbers(s.value, a.First, uint64(a.Records), resumable)
	}
	s.key = append(s.key[:0], key[:]...)
	s.kv.Set(s.key, s.value)
}

func partialKey(request protocols.Digest) []byte { return append([]byte{tagPartial}, request[:]...) }

// SavePartial keeps a request's [protocols.Outcome.Partial].
func (s *State) SavePartial(request protocols.Digest, records uint32) {
	s.kv.Set(partialKey(request), appendNumbers(nil, uint64(records)))
}

// Ordered returns the outcome of a request to an ordered ledger, if it has been applied.
func (v *View) Ordered(r *protocols.Request) (outcome protocols.Outcome, applied bool) {
	held, applied := v.Settled(r.Digest)
	outcome.First = held.First
	if !applied || r.Retry != protocols.RetryResumable {
		return outcome, applied
	}
	if value, found := v.kv.Get(partialKey(r.Digest)); found {
		d := decoder{rest: value}
		outcome.Partial = uint32(d.number(math.MaxUint32))
		if d.failed {
			v.damaged(partialKey(r.Digest))
		}
	}
	return outcome, true
}
