// Package pb holds the protobuf messages of the wire and disk formats.
package pb

//go:generate go run github.com/bufbuild/buf/cmd/buf@v1.75.0 generate

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// Marshal encodes a message whose strings are all valid UTF-8.
func Marshal(m proto.Message) []byte {
	data, err := proto.Marshal(m)
	if err != nil {
		panic(err) // Only invalid UTF-8 fails, and names and details are checked.
	}
	return data
}

// Unmarshal decodes a peer's message. Two bytes of input can stand for a hundred of
// memory, so it first checks that the message has at most maxFields fields, as
// [CountFields] counts them.
func Unmarshal(data []byte, m proto.Message, maxFields int) error {
	if _, err := CountFields(data, m, maxFields); err != nil {
		return err
	}
	return proto.Unmarshal(data, m)
}

// CountFields returns how many fields an encoded message of m's type has, or an error if that is more
// than maxFields. It counts each element of a list, packed or not, and the fields of the messages inside.
// It allocates nothing for them, so a caller can charge for a message before it is decoded.
func CountFields(data []byte, m proto.Message, maxFields int) (int, error) {
	c := fieldCounter{limit: maxFields}
	switch m.(type) {
	case *Hello, *Query, *Parcel, *Terms:
		c.refuseGroups = true
	}
	err := c.count(data, m.ProtoReflect().Descriptor())
	return c.fields, err
}

type fieldCounter struct {
	fields, limit int
	// numbers counts the elements so far in lists of numbers.
	numbers int
	// refuseGroups is for what anyone may send, on thousands of streams. No message has a group, and
	// skipping 10 kB of nested ones takes a megabyte of stack. Other messages may have been stored with
	// one, and all servers must go on agreeing about those.
	refuseGroups bool
}

// count recurses no deeper than the message types do, and none contains itself.
func (c *fieldCounter) count(data []byte, of protoreflect.MessageDescriptor) error {
	for len(data) > 0 {
		number, kind, tagSize := protowire.ConsumeTag(data)
		if tagSize < 0 {
			return protowire.ParseError(tagSize)
		}
		if kind == protowire.StartGroupType && c.refuseGroups {
			return errors.New("the message has a group")
		}
		data = data[tagSize:]
		size := protowire.ConsumeFieldValue(number, kind, data)
		if size < 0 {
			return protowire.ParseError(size)
		}
		if err := c.countField(of.Fields().ByNumber(number), kind, data[:size]); err != nil {
			return err
		}
		data = data[size:]
	}
	return nil
}

// countField takes a nil field for one that the message's type does not have.
func (c *fieldCounter) countField(field protoreflect.FieldDescriptor, kind protowire.Type, value []byte) error {
	c.fields++
	var inner []byte
	if kind == protowire.BytesType {
		inner, _ = protowire.ConsumeBytes(value)
	}
	switch {
	case field == nil:
	case field.Message() != nil:
		if err := c.count(inner, field.Message()); err != nil {
			return err
		}
	case field.IsPacked() && kind == protowire.BytesType:
		// A list may come in many pieces, and the library copies all the earlier elements for each.
		// So those count again, or the work would grow with the square of the limit.
		c.numbers += countVarints(inner)
		c.fields += max(c.numbers-1, 0)
	case field.IsPacked():
		c.numbers++
	}
	if c.fields > c.limit {
		return errors.New("the message has too many fields")
	}
	return nil
}

// countVarints counts the elements of a packed list. No message has one of fixed-width numbers.
func countVarints(packed []byte) (count int) {
	for _, b := range packed {
		if b < 0x80 {
			count++
		}
	}
	return count
}

// HasUnknown reports whether a decoded message has fields of a later version.
// What is signed must be understood whole, or not at all.
func HasUnknown(m proto.Message) bool { return len(m.ProtoReflect().GetUnknown()) > 0 }
