package client

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A retriable is an append to an ordered ledger that has a retry token.
//
// Its records are always grouped in the same way, and each request's nonce follows from the token and
// its number. So an attempt that was cut short differs from a whole one only in its last request, whose
// records begin the whole one's. The servers find that as they order it, and say how many records they
// have; the rest then go in a request of their own, whose nonce follows from that count too.
type retriable struct {
	ledger *Ledger
	token  string
	wait   gset.Wait
	// retry is left unsaid while servers that cannot match attempts may be ordering. They know a retry
	// only if it is the very same request, so it must be made as their clients make it.
	retry protocols.Retry
	// requests counts those that were signed. One is in flight at a time, and runs is where its records stand.
	requests int
	runs     []run
}

// A run is records that stand one after another in a ledger.
type run struct {
	first uint64
	ids   []ID
}

// retryNonce returns the nonce of a token's numbered request, less its first skipped records.
func retryNonce(token string, request, skipped int) identity.Nonce {
	text := fmt.Sprint(request, " ", token)
	if skipped > 0 {
		text = fmt.Sprint(request, "+", skipped, " ", token)
	}
	hash := sha256.Sum256([]byte(text))
	return identity.Nonce(hash[:])
}

func (a *retriable) sign(records [][]byte) (protocols.VerifiedRequest, error) {
	a.requests++
	return a.signFrom(0, records)
}

func (a *retriable) signFrom(skipped int, records [][]byte) (protocols.VerifiedRequest, error) {
	return a.ledger.client.sign(protocols.Header{
		Kind:  protocols.KindOrder,
		Name:  a.ledger.object.Name,
		Nonce: retryNonce(a.token, a.requests, skipped),
		Retry: a.retry,
	}, records)
}

// write sends a request, and then whatever part of it the servers did not have from an earlier attempt.
func (a *retriable) write(whole *protocols.Request) pendingWrite {
	return func(ctx context.Context) (uint64, error) {
		a.runs = nil
		for request, skipped := whole, 0; ; {
			op, err := a.ledger.client.beginWrite(request, a.wait)(ctx)
			if err != nil {
				return 0, err
			}
			if op.Partial == 0 || int(op.Partial) >= len(request.IDs) {
				a.runs = append(a.runs, run{op.First, request.IDs})
				return a.runs[0].first, nil
			}
			a.runs = append(a.runs, run{op.First, request.IDs[:op.Partial]})
			skipped += int(op.Partial)
			var rest [][]byte
			for i := skipped; i < len(whole.IDs); i++ {
				rest = append(rest, whole.Record(i))
			}
			signed, err := a.signFrom(skipped, rest)
			if err != nil {
				return 0, err
			}
			request = signed.Request()
		}
	}
}

func (a *retriable) report(appended func(first uint64, ids []ID) error) error {
	for _, r := range a.runs {
		if err := appended(r.first, r.ids); err != nil {
			return err
		}
	}
	return nil
}

// resumeProbe is the [protocols.Exchange] that finds whether requests can be resumable. They can once a
// quorum says so, since the servers that remain are then too few to order anything.
type resumeProbe struct {
	committee *identity.Committee
	yes, no   identity.MemberSet
}

func (p *resumeProbe) Ask(to identity.Member) []byte {
	if p.yes.Has(to) {
		return nil
	}
	return statusQuery
}

func (p *resumeProbe) Hear(from identity.Member, reply *pb.Reply) error {
	switch {
	case reply.GetStatus() == nil:
		return protocols.ErrWrongReply
	case reply.GetStatus().GetResumes():
		p.yes = p.yes.With(from)
	default:
		p.no = p.no.With(from)
	}
	return nil
}

func (p *resumeProbe) resumes() bool { return p.yes.Len() >= p.committee.Quorum() }

// Done takes "no" only from so many that no quorum can say "yes". So liars alone cannot switch
// resuming off, and neither can a few servers that have yet to be upgraded.
func (p *resumeProbe) Done() bool {
	return p.resumes() || (p.committee.All()&^p.no).Len() < p.committee.Quorum()
}

// tokenRetry returns how to mark requests that have a token. It asks the servers until they have once
// said that they resume: an upgrade is never undone.
func (c *Client) tokenRetry(ctx context.Context) (protocols.Retry, error) {
	if !c.resuming.Load() {
		probe, err := askAll(ctx, c, func(committee *identity.Committee) *resumeProbe {
			return &resumeProbe{committee: committee}
		})
		if !probe.resumes() {
			return protocols.RetryUnsaid, err
		}
		c.resuming.Store(true)
	}
	return protocols.RetryResumable, nil
}
