package sim

import (
	"bytes"
	"maps"
	"slices"
)

// A table is a protocols.Writer in memory.
type table struct {
	// Each key is in sorted or in added, which are merged when the order is needed. A deleted one stays there.
	sorted, added []string
	deleted       map[string]bool
	values        map[string][]byte
	log           []byte
	// read counts the bytes that have been read from the log.
	read int
}

func newTable() *table { return &table{values: map[string][]byte{}, deleted: map[string]bool{}} }

func (t *table) clone() *table {
	return &table{sorted: t.keys(), deleted: map[string]bool{}, values: maps.Clone(t.values), log: slices.Clone(t.log)}
}

func (t *table) Err() error { return nil }

func (t *table) Get(key []byte) ([]byte, bool) {
	value, found := t.values[string(key)]
	return bytes.Clone(value), found
}

func (t *table) Scan(from, to []byte, visit func(key, value []byte) bool) {
	t.merge()
	first, _ := slices.BinarySearch(t.sorted, string(from))
	for _, key := range t.sorted[first:] {
		value, found := t.values[key]
		if key >= string(to) || found && !visit([]byte(key), value) {
			return
		}
	}
}

func (t *table) LogSize() uint64 { return uint64(len(t.log)) }

func (t *table) ReadLog(into []byte, offset uint64) bool {
	t.read += len(into)
	return offset <= t.LogSize() && copy(into, t.log[offset:]) == len(into)
}

func (t *table) keys() []string {
	t.merge()
	return slices.DeleteFunc(slices.Clone(t.sorted), func(key string) bool { return t.deleted[key] })
}

func (t *table) merge() {
	slices.Sort(t.added)
	unmoved := len(t.sorted)
	t.sorted = append(t.sorted, t.added...)
	for before, key := range slices.Backward(t.added) {
		at, _ := slices.BinarySearch(t.sorted[:unmoved], key)
		copy(t.sorted[at+before+1:], t.sorted[at:unmoved])
		t.sorted[at+before] = key
		unmoved = at
	}
	t.added = t.added[:0]
}

func (t *table) put(key string, value []byte) {
	_, found := t.values[key]
	if value != nil {
		t.values[key] = value
		if !found && !t.deleted[key] {
			t.added = append(t.added, key)
		}
		delete(t.deleted, key)
	} else if found {
		t.deleted[key] = true
		delete(t.values, key)
	}
}

// A disk shows its writes at once, and keeps them only once they are synced.
type disk struct {
	*table
	synced   *table
	unsynced []string
}

func newDisk(synced *table) *disk { return &disk{table: synced.clone(), synced: synced} }

func (d *disk) Set(key, value []byte) { d.write(string(key), append([]byte{}, value...)) }
func (d *disk) Delete(key []byte)     { d.write(string(key), nil) }

func (d *disk) Append(key, more []byte) { d.Set(key, slices.Concat(d.values[string(key)], more)) }

func (d *disk) AppendLog(data []byte) { d.log = append(d.log, data...) }

func (d *disk) dirty() bool { return len(d.unsynced) > 0 || len(d.log) > len(d.synced.log) }

func (d *disk) write(key string, value []byte) {
	d.put(key, value)
	d.unsynced = append(d.unsynced, key)
}

func (d *disk) sync() {
	for _, key := range d.unsynced {
		d.synced.put(key, d.values[key])
	}
	d.unsynced = d.unsynced[:0]
	d.synced.log = append(d.synced.log, d.log[len(d.synced.log):]...)
}
