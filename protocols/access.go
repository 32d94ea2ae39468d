package protocols

import "github.com/bdso-project/bdso/identity"

// A Right is something that a server's access rules allow a key to do.
type Right string

// The rights. None implies another.
const (
	Read  Right = "read"
	Write Right = "write"
	Deal  Right = "deal"
)

// Access is one server's rules, as they stand when it is asked.
type Access interface {
	Allows(key identity.PublicKey, right Right, name Name) bool
	// AllowsSome reports whether a key has one of the rights over any name at all.
	AllowsSome(key identity.PublicKey, rights ...Right) bool
}

// Deny returns the refusal for a key that lacks a right.
func Deny(right Right, name Name) *Refusal {
	return Refuse(Denied, "no "+string(right)+" access to "+string(name))
}
