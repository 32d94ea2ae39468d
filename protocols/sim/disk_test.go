package sim

import (
	"bytes"
	"maps"
	"slices"
)

// A table is a protocols.Writer in memory.
type table struct {
	keys   []string
	values map[string][]byte
	log    []byte
	// read counts the bytes that have been read from the log.
	read int
}

func newTable() *table { return &table{values: map[string][]byte{}} }

func (t *table) clone() *table {
	return &table{slices.Clone(t.keys), maps.Clone(t.values), slices.Clone(t.log), 0}
}

func (t *table) Err() error { return nil }

func (t *table) Get(key []byte) ([]byte, bool) {
	value, found := t.values[string(key)]
	return bytes.Clone(value), found
}

func (t *table) Scan(from, to []byte, visit func(key, value []byte) bool) {
	first, _ := slices.BinarySearch(t.keys, string(from))
	for _, key := range t.keys[first:] {
		if key >= string(to) || !visit([]byte(key), t.values[key]) {
			return
		}
	}
}

func (t *table) LogSize() uint64 { return uint64(len(t.log)) }

func (t *table) ReadLog(into []byte, offset uint64) bool {
	t.read += len(into)
	return offset <= t.LogSize() && copy(into, t.log[offset:]) == len(into)
}

func (t *table) put(key string, value []byte) {
	at, found := slices.BinarySearch(t.keys, key)
	switch {
	case value == nil && found:
		t.keys = slices.Delete(t.keys, at, at+1)
		delete(t.values, key)
	case value != nil:
		if t.values[key] = value; !found {
			t.keys = slices.Insert(t.keys, at, key)
		}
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
	d.unsynced, d.synced.log = d.unsynced[:0], append(d.synced.log, d.log[len(d.synced.log):]...)
}
