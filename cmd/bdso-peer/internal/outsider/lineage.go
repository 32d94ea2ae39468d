package outsider

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

// An epoch is the members between two changes.
type epoch struct {
	domain []byte
	f      int
	// keys are in ascending order. stolen has those that the change to this epoch has marked.
	keys, stolen [][]byte
}

func (e epoch) isSound() bool {
	n := len(e.keys)
	isKey := func(key []byte) bool { return len(key) == ed25519.PublicKeySize }
	distinct := slices.CompactFunc(slices.Clone(e.keys), bytes.Equal)
	return n <= 64 && e.f >= 0 && n > 3*e.f && slices.IsSortedFunc(e.keys, bytes.Compare) && len(distinct) == n &&
		!slices.ContainsFunc(slices.Concat(e.keys, e.stolen), func(key []byte) bool { return !isKey(key) })
}

func hash(purpose string, parts ...[]byte) []byte {
	sum := sha256.Sum256(append([]byte("bdso/1/"+purpose+"\x00"), slices.Concat(parts...)...))
	return sum[:]
}

func splitKeys(joined []byte) [][]byte {
	return slices.Collect(slices.Chunk(joined, ed25519.PublicKeySize))
}

var errMalformed = errors.New("the lineage is malformed")

func firstEpoch(founders []byte) (epoch, error) {
	if len(founders) < 18 {
		return epoch{}, errMalformed
	}
	e := epoch{domain: hash("cluster", founders), f: int(founders[16]), keys: splitKeys(founders[18:])}
	if len(e.keys) != int(founders[17]) || !e.isSound() {
		return epoch{}, errMalformed
	}
	return e, nil
}

// next checks a link.
func (e epoch) next(link []byte) (epoch, error) {
	var d decoder
	l := d.message(link, 2)
	succession := d.message(l.bytes(1), 7)
	precommits := d.message(l.bytes(2), 3)
	vote := d.message(precommits.bytes(1), 4)
	digest := hash("succession", l.bytes(1))
	next := epoch{
		domain: hash("epoch", e.domain, digest), f: int(min(succession.number(5), 64)),
		stolen: splitKeys(succession.bytes(7)),
	}
	for _, seat := range succession.all[6] {
		next.keys = append(next.keys, d.message(seat, 3).bytes(2))
	}
	slices.SortFunc(next.keys, bytes.Compare)
	if d.isBad || !next.isSound() || vote.number(3)>>32 != 0 {
		return epoch{}, errMalformed
	}

	signed := slices.Concat([]byte("bdso/1/precommit\x00"), hash("instance", e.domain, []byte("change")))
	signed = binary.BigEndian.AppendUint64(signed, vote.number(2))
	signed = append(binary.BigEndian.AppendUint32(signed, uint32(vote.number(3))), digest...)
	signers := precommits.number(2)
	signatures := precommits.bytes(3)
	count := bits.OnesCount64(signers)
	if vote.number(1) != 1 || !bytes.Equal(vote.bytes(4), digest) || bits.Len64(signers) > len(e.keys) ||
		count <= (len(e.keys)+e.f)/2 || len(signatures) != count*ed25519.SignatureSize {
		return epoch{}, errors.New("no quorum has decided on a link")
	}
	for signature := range slices.Chunk(signatures, ed25519.SignatureSize) {
		if !ed25519.Verify(e.keys[bits.TrailingZeros64(signers)], signed, signature) {
			return epoch{}, errors.New("a link has a wrong signature")
		}
		signers &= signers - 1
	}
	return next, nil
}

func followLineage(data []byte) ([]epoch, error) {
	var d decoder
	lineage := d.message(data, 2)
	first, err := firstEpoch(lineage.bytes(1))
	if d.isBad || err != nil {
		return nil, errMalformed
	}
	epochs := []epoch{first}
	for i, link := range lineage.all[2] {
		next, err := epochs[i].next(link)
		if err != nil {
			return nil, fmt.Errorf("epoch %d: %w", i+1, err)
		}
		epochs = append(epochs, next)
	}
	return epochs, nil
}
