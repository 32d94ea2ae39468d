package ordered

import "github.com/bdso-project/bdso/protocols/replica"

// A Channel is one kind of traffic between members, on a stream of its own. It is numbered as the
// rules' channels are.
type Channel int

const (
	votesChannel Channel = iota
	bulkChannel
	// Channels is how many there are between upgraded members.
	Channels

	// SmartBFT is the relay stream of a member that has not been upgraded.
	SmartBFT = Channels
)

// Protocol returns the channel's libp2p protocol ID.
func (c Channel) Protocol() string {
	return [...]string{
		votesChannel: "/bdso/ordered/votes/1.0.0",
		bulkChannel:  "/bdso/ordered/bulk/1.0.0",
		SmartBFT:     "/bdso/ordered/relay/1.0.0",
	}[c]
}

// MaxFrame returns the size of the channel's largest frame in a cluster of n, in bytes.
func (Channel) MaxFrame(_ int) int { return replica.MaxOrderFrame }
