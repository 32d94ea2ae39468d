package runs

import (
	"bytes"
	"slices"
)

// A cursor moves forward through a run.
type cursor struct {
	Entry
	run *Run
	// age orders the runs that are read together, oldest first.
	age int
	// isPlaced says that it has an entry, or is past the last. isOver says which.
	isPlaced, isOver bool
	block            int
	rest, buffer     []byte
}

func (c *cursor) next() (err error) {
	if len(c.rest) == 0 {
		return c.enter(c.block + 1)
	}
	c.rest, err = cutEntry(c.rest, &c.Entry)
	return err
}

func (c *cursor) enter(block int) (err error) {
	c.isPlaced = true
	c.isOver = block >= len(c.run.ends)
	if c.isOver {
		return nil
	}
	c.block = block
	c.rest, err = c.run.block(block, &c.buffer)
	if err != nil {
		return err
	}
	c.rest, err = cutEntry(c.rest, &c.Entry)
	return err
}

// isNear reports whether the cursor can reach a key without another block.
func (c *cursor) isNear(key []byte) bool { return c.isPlaced && !c.run.isPast(c.block, key) }

// seek moves to the first entry that is not below a key. It never moves back.
func (c *cursor) seek(key []byte) (err error) {
	if !c.isNear(key) {
		err = c.enter(c.run.blockOf(key))
	}
	for err == nil && !c.isOver && bytes.Compare(c.Key, key) < 0 {
		err = c.next()
	}
	return err
}

// A Reader looks keys up in some runs, fastest in ascending order. It is not safe for concurrent use.
type Reader struct {
	cursors []cursor
	// last is the latest key. No cursor has passed an entry that is not below it.
	last []byte
}

// Reset makes it read some runs, which are oldest first.
func (r *Reader) Reset(runs []*Run) {
	r.cursors = slices.Grow(r.cursors[:0], len(runs))[:len(runs)]
	clear(r.cursors[len(runs):cap(r.cursors)])
	for i, run := range runs {
		c := &r.cursors[i]
		*c = cursor{Entry: Entry{Key: c.Key}, run: run, buffer: c.buffer}
	}
}

// Get returns a copy of a key's value.
func (r *Reader) Get(key []byte) (value []byte, found bool, _ error) {
	goesBack := bytes.Compare(key, r.last) < 0
	r.last = append(r.last[:0], key...)
	p := probeOf(key)
	result := Entry{Kind: Delete}
	for i := range r.cursors {
		c := &r.cursors[i]
		c.isPlaced = c.isPlaced && !goesBack
		if c.isPlaced && (c.isOver || bytes.Compare(c.Key, key) > 0) {
			continue
		}
		if !c.isNear(key) && !c.run.filter.mayHave(p) {
			continue
		}
		if err := c.seek(key); err != nil {
			r.last = append(r.last[:0], 0xff) // So the next call places every cursor anew.
			return nil, false, err
		}
		if !c.isOver && bytes.Equal(c.Key, key) {
			result.follow(&c.Entry)
		}
	}
	return result.Value, result.Kind != Delete, nil
}
