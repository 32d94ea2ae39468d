package runs

import "slices"

// keptBatch is the most memory that a batch keeps for the next, in bytes.
const keptBatch = 4 << 20

// A Batch collects entries in any order. The zero value is empty.
type Batch struct {
	data  []byte
	items []item
	// spare is room for sorting.
	spare []item
}

// An item's key is data[key:value], and its value data[value:end].
type item struct {
	// word is the part of the key by which it is being sorted.
	word            uint64
	key, value, end uint32
	kind            Kind
}

// Size returns about how many bytes the entries take.
func (b *Batch) Size() int { return len(b.data) }

// Add copies an entry, whose key is not empty.
func (b *Batch) Add(kind Kind, key, value []byte) {
	start := len(b.data)
	b.data = append(append(b.data, key...), value...)
	b.items = append(b.items, item{
		key: uint32(start), value: uint32(start + len(key)), end: uint32(len(b.data)), kind: kind,
	})
}

// Replay adds the entries that [Run.Bytes] has returned.
func (b *Batch) Replay(data []byte) (err error) {
	var e Entry
	for len(data) > 0 {
		data, err = cutEntry(data, &e)
		if err != nil {
			return err
		}
		b.Add(e.Kind, e.Key, e.Value)
	}
	return nil
}

// Seal empties the batch into a run in memory.
func (b *Batch) Seal() *Run {
	b.spare = slices.Grow(b.spare[:0], len(b.items))
	b.sort(b.items, 0)
	out := newBuilder(nil, uint64(len(b.items)), uint64(len(b.data)+3*len(b.items)))
	var joined Entry
	for items := b.items; len(items) > 0; {
		e := b.entry(items[0])
		items = items[1:]
		for isFirst := true; len(items) > 0 && string(b.entry(items[0]).Key) == string(e.Key); isFirst = false {
			if isFirst {
				joined = Entry{Key: e.Key, Value: append(joined.Value[:0], e.Value...), Kind: e.Kind}
			}
			newer := b.entry(items[0])
			joined.follow(&newer)
			e = joined
			items = items[1:]
		}
		out.add(&e)
	}
	*b = Batch{data: b.data[:0], items: b.items[:0], spare: b.spare}
	if cap(b.data) > keptBatch {
		*b = Batch{}
	}
	return out.inMemory()
}

func (b *Batch) entry(i item) Entry {
	return Entry{Key: b.data[i.key:i.value], Value: b.data[i.value:i.end], Kind: i.kind}
}
