package liar

import "github.com/bdso-project/bdso/protocols/internal/voteliar"

// A Voter is to the voting on ordered ledgers what a [Liar] is to all else.
type Voter = voteliar.Liar

// NewVoter returns the way in which a mode lies in the voting.
func NewVoter(mode Mode, c Config) Voter {
	return voteliar.New(behaviourOf(mode).inVoting, c.Committee, c.Key, c.Seed)
}
