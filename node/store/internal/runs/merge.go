package runs

import "bytes"

// Merged returns the entries that stand for those of some runs, from a key on. The runs are oldest first.
func Merged(runs []*Run, from []byte) Source {
	return func(visit func(*Entry) bool) error {
		q, err := newQueue(runs, from)
		var e Entry
		for err == nil && len(q) > 0 {
			e = Entry{Key: append(e.Key[:0], q[0].Key...), Value: append(e.Value[:0], q[0].Value...), Kind: q[0].Kind}
			for err = q.advance(); err == nil && len(q) > 0 && bytes.Equal(q[0].Key, e.Key); err = q.advance() {
				e.follow(&q[0].Entry)
			}
			if err != nil || !visit(&e) {
				break
			}
		}
		return err
	}
}

// Merge makes one run in memory of some others.
func Merge(runs []*Run) (*Run, error) {
	count, size := Totals(runs)
	b := newBuilder(nil, count, size)
	err := Merged(runs, nil)(func(e *Entry) bool {
		b.add(e)
		return true
	})
	return b.inMemory(), err
}

// Totals adds up the entries of some runs, and their bytes.
func Totals(runs []*Run) (count, size uint64) {
	for _, r := range runs {
		count += r.Count()
		size += r.Size()
	}
	return count, size
}

// fewest is how many runs are worth a merge.
const fewest = 8

// Due returns how many of the newest runs should be merged, which may be none: enough that the oldest is at most a
// quarter of the result, and no more than a limit in bytes. So an entry is rewritten once each time that its run grows
// four to eight times, and there are a few runs for each such step.
func Due(runs []*Run, limit uint64) (due int) {
	var size uint64
	for count := 1; count <= len(runs); count++ {
		oldest := runs[len(runs)-count].Size()
		size += oldest
		if count >= fewest && size <= limit && (4*oldest <= size || size <= 4*blockSize) {
			due = count
		}
	}
	return due
}

// A queue is a heap of cursors, with the least key first, and of equal keys the oldest. The standard heap's calls
// through an interface would double the cost of a merge.
type queue []*cursor

func newQueue(runs []*Run, from []byte) (queue, error) {
	q := make(queue, 0, len(runs))
	for age, run := range runs {
		c := &cursor{run: run, age: age}
		if err := c.seek(from); err != nil {
			return nil, err
		}
		if !c.isOver {
			q = append(q, c)
		}
	}
	for i := len(q) - 1; i >= 0; i-- {
		q.sink(i)
	}
	return q, nil
}

// advance moves the first cursor on.
func (q *queue) advance() error {
	cursors := *q
	if err := cursors[0].next(); err != nil {
		return err
	}
	if cursors[0].isOver {
		cursors[0] = cursors[len(cursors)-1]
		*q = cursors[:len(cursors)-1]
	}
	q.sink(0)
	return nil
}

func (q queue) sink(at int) {
	for child := 2*at + 1; child < len(q); child = 2*at + 1 {
		if child+1 < len(q) && q[child+1].precedes(q[child]) {
			child++
		}
		if !q[child].precedes(q[at]) {
			return
		}
		q[at], q[child] = q[child], q[at]
		at = child
	}
}

func (c *cursor) precedes(other *cursor) bool {
	order := bytes.Compare(c.Key, other.Key)
	return order < 0 || order == 0 && c.age < other.age
}
