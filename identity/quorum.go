package identity

// MaxFaults returns the largest f that n servers can tolerate.
func MaxFaults(n int) int { return max(n-1, 0) / 3 }

// Quorum returns Q = ⌊(n+f)/2⌋+1, the smallest size at which any two groups
// share a correct member. It equals 2f+1 only when n = 3f+1.
func (c *Committee) Quorum() int { return (c.N()+c.f)/2 + 1 }

// OneCorrect returns f+1, the smallest size of a group that must include a
// correct member.
func (c *Committee) OneCorrect() int { return c.f + 1 }

// MostlyCorrect returns 2f+1, the smallest size of a group that must include
// f+1 correct members.
func (c *Committee) MostlyCorrect() int { return 2*c.f + 1 }
