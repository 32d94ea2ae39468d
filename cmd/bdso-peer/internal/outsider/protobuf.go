package outsider

import "encoding/binary"

// A message is the fields of a protobuf message, by number.
type message struct {
	numbers map[uint64]uint64
	all     map[uint64][][]byte
}

func (m message) number(field uint64) uint64 { return m.numbers[field] }

func (m message) bytes(field uint64) []byte {
	if values := m.all[field]; len(values) > 0 {
		return values[len(values)-1]
	}
	return nil
}

// A decoder remembers whether any of its messages was malformed.
type decoder struct{ isBad bool }

// message reads one whose fields are varints and strings of bytes, numbered from 1 to last.
func (d *decoder) message(data []byte, last uint64) message {
	m := message{numbers: map[uint64]uint64{}, all: map[uint64][][]byte{}}
	varint := func() uint64 {
		value, size := binary.Uvarint(data)
		d.isBad = d.isBad || size <= 0
		data = data[max(size, 0):]
		return value
	}
	for len(data) > 0 && !d.isBad {
		tag := varint()
		value := varint()
		switch field, kind := tag>>3, tag&7; {
		case field == 0 || field > last:
			d.isBad = true
		case kind == 0:
			m.numbers[field] = value
		case kind == 2 && value <= uint64(len(data)):
			m.all[field] = append(m.all[field], data[:value])
			data = data[value:]
		default:
			d.isBad = true
		}
	}
	return m
}
