package tendermint

import (
	"errors"

	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// Proto returns the state as it is saved, without the valid value.
func (s State[V]) Proto() *votingpb.Voting {
	saved := &votingpb.Voting{
		Height: uint64(s.Height), Round: uint32(s.Round), Step: uint32(s.Step),
		Prevote: s.Prevoted[:], Precommit: s.Precommitted[:],
	}
	if s.LockedRound != NoRound {
		saved.Locked = s.Locked[:]
		saved.LockedRound = uint32(s.LockedRound)
	}
	if s.Valid != nil {
		saved.Valid = s.Valid.Prevotes.Proto()
	}
	return saved
}

// Restore undoes [State.Proto] on a fresh state. The caller restores Valid.
func (s *State[V]) Restore(saved *votingpb.Voting) error {
	round, roundErr := ParseRound(saved.GetRound())
	lockedRound, lockedErr := ParseRound(saved.GetLockedRound())
	if roundErr != nil || lockedErr != nil || saved.GetStep() > uint32(Precommit) {
		return errors.New("the saved votes are malformed")
	}
	s.Round = round
	s.Step = Step(saved.GetStep())
	copy(s.Prevoted[:], saved.GetPrevote())
	copy(s.Precommitted[:], saved.GetPrecommit())
	if len(saved.GetLocked()) > 0 {
		copy(s.Locked[:], saved.GetLocked())
		s.LockedRound = lockedRound
	}
	return nil
}
