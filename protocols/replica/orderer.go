package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
)

// These are what a server needs to run the ordered ledgers. Their rules are internal.
type (
	// An Orderer is to the ordered ledgers what a [Replica] is to all else, and is driven in the same way.
	Orderer = order.Machine
	// OrdererConfig is what an orderer is made from.
	OrdererConfig = order.Config
	// OrderChannel is one kind of traffic between orderers.
	OrderChannel = order.Channel
	// An OrderFrame is an encoded message from an orderer to others.
	OrderFrame = order.Frame
	// An OrderMessage is a frame that has been decoded and checked.
	OrderMessage = order.Message
	// OrderHealth is how an orderer stands.
	OrderHealth = order.Health
)

// MaxOrderFrame is the size of an orderer's largest frame, in bytes.
const MaxOrderFrame = order.MaxFrame

// NewOrderer returns the orderer whose state is in the storage, which may be empty. A storage of data
// format 2 is upgraded first, in steps that each end with a call to commit.
func NewOrderer(c OrdererConfig, commit func() error) (*Orderer, error) {
	if err := order.Upgrade(c.Storage, commit); err != nil {
		return nil, err
	}
	return order.New(c)
}

// CheckOrder verifies the certificate of every decision in an orderer's storage.
func CheckOrder(storage protocols.Reader, committee *identity.Committee) error {
	return order.Check(storage, committee)
}
