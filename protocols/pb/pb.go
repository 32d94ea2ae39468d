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
// memory, so it first checks that the message has at most maxFields fields, counting
// each element of a list and the fields of the messages inside.
func Unmarshal(data []byte, m proto.Message, maxFields int) error {
	if err := countFields(data, m.ProtoReflect().Descriptor(), &maxFields); err != nil {
		return err
	}
	return proto.Unmarshal(data, m)
}

// countFields recurses no deeper than the message types do, and none contains itself.
func countFields(data []byte, of protoreflect.MessageDescriptor, left *int) error {
	for len(data) > 0 {
		if *left--; *left < 0 {
			return errors.New("the message has too many fields")
		}
		number, kind, n := protowire.ConsumeField(data)
		if n < 0 {
			return protowire.ParseError(n)
		}
		if field := of.Fields().ByNumber(number); kind == protowire.BytesType && field != nil && field.Message() != nil {
			_, _, tag := protowire.ConsumeTag(data)
			inner, _ := protowire.ConsumeBytes(data[tag:])
			if err := countFields(inner, field.Message(), left); err != nil {
				return err
			}
		}
		data = data[n:]
	}
	return nil
}

// HasUnknown reports whether a decoded message has fields of a later version.
// What is signed must be understood whole, or not at all.
func HasUnknown(m proto.Message) bool { return len(m.ProtoReflect().GetUnknown()) > 0 }
