package runs

import (
	"encoding/binary"
	"math/bits"
)

// Keys share a long prefix and then are random. A sort that compares them takes ten times as long as this one, which
// deals them into buckets by the first bits in which they differ. Equal keys stay in their order.

const (
	// wordBytes is how many bytes of a key a word has. Its last byte says how many of them the key fills.
	wordBytes = 7
	// fewItems are sorted by insertion, and more by digitBits at a time.
	fewItems  = 24
	digitBits = 8
)

// sort orders items whose keys agree up to a depth.
func (b *Batch) sort(items []item, depth uint32) {
	for i := range items {
		items[i].word = wordOf(b.data[items[i].key+depth : items[i].value])
	}
	b.sortWords(items)
	for len(items) > 0 {
		ties := 1
		for ties < len(items) && items[ties].word == items[0].word {
			ties++
		}
		if ties > 1 && byte(items[0].word) == wordBytes {
			b.sort(items[:ties], depth+wordBytes)
		}
		items = items[ties:]
	}
}

func wordOf(key []byte) uint64 {
	if len(key) > wordBytes {
		return binary.BigEndian.Uint64(key)&^0xff | wordBytes
	}
	var word [wordBytes + 1]byte
	word[wordBytes] = byte(copy(word[:], key))
	return binary.BigEndian.Uint64(word[:])
}

func (b *Batch) sortWords(items []item) {
	if len(items) <= fewItems {
		sortByInsertion(items)
		return
	}
	var differences uint64
	for i := range items {
		differences |= items[i].word ^ items[0].word
	}
	if differences == 0 {
		return
	}
	shift := max(bits.Len64(differences)-digitBits, 0)
	var next [1<<digitBits + 1]uint32 // Where each bucket's next item goes.
	for i := range items {
		next[int(byte(items[i].word>>shift))+1]++
	}
	for digit := 1; digit < len(next); digit++ {
		next[digit] += next[digit-1]
	}
	for _, each := range append(b.spare[:0], items...) {
		digit := byte(each.word >> shift)
		items[next[digit]] = each
		next[digit]++
	}
	var start uint32
	for _, end := range next[:1<<digitBits] {
		b.sortWords(items[start:end])
		start = end
	}
}

func sortByInsertion(items []item) {
	for i := 1; i < len(items); i++ {
		for j := i; j > 0 && items[j].word < items[j-1].word; j-- {
			items[j], items[j-1] = items[j-1], items[j]
		}
	}
}
