package protocols

import (
	"encoding/hex"
	"fmt"
)

// A DealID is the hash of a deal's terms. Its text form is hexadecimal.
type DealID [DigestSize]byte

// String returns the ID in hexadecimal.
func (id DealID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes the ID in hexadecimal.
func (id DealID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads 64 hexadecimal digits.
func (id *DealID) UnmarshalText(text []byte) error {
	decoded, err := hex.AppendDecode(nil, text)
	if err != nil || len(decoded) != len(id) {
		return fmt.Errorf("%.70q is not a deal ID", text)
	}
	*id = DealID(decoded)
	return nil
}
