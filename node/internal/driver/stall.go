package driver

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/replica"
)

var stepTexts = map[replica.ChangeStep]string{
	replica.Reaching: "reaching the members",
	replica.Teaching: "waiting for the new servers to catch up",
	replica.Pausing:  "pausing writes",
	replica.Stopping: "agreeing on the cut",
	replica.Signing:  "signing the cut",
	replica.Deciding: "deciding",
}

// A Stall is a change that has not come about. Its text names who was awaited, and says what to do.
type Stall struct {
	// IsRefusal says that to try again as things are would not help.
	IsRefusal bool
	text      string
}

func (s *Stall) Error() string { return s.text }

// refusal returns the stall of a change that an old member says that it cannot take part in, or nil.
func (r *run) refusal() *Stall {
	var refusing []identity.PublicKey
	for _, s := range r.Cluster.Servers() {
		if isInvalid(r.problems[s.Key]) {
			refusing = append(refusing, s.Key)
		}
	}
	if len(refusing) == 0 {
		return nil
	}
	const format = "the change cannot begin, since %s cannot take part. Each member must run a release that knows of " +
		"changes: upgrade it, or propose a plan with --absent"
	return &Stall{IsRefusal: true, text: fmt.Sprintf(format, r.describe(refusing))}
}

func (r *run) stall(step replica.ChangeStep) *Stall {
	awaited := r.rules.Awaited()
	who := "a quorum of the old members"
	if len(awaited) > 0 {
		who = r.describe(awaited)
	}
	last := stepTexts[r.told]
	var text string
	switch {
	case step == replica.Spent:
		return &Stall{IsRefusal: true, text: "this key has used up its attempts with the plan, or another plan marks " +
			"it as stolen: apply it from another member's home, or propose it afresh"}
	case step <= replica.Teaching || step == replica.Overdue:
		text = fmt.Sprintf("the change has not begun, and writes go on: it stalled while %s, for lack of %s", last, who)
	case step == replica.CalledOff:
		const format = "the change was called off, and writes go on: it stalled while %s, for lack of %s"
		text = fmt.Sprintf(format, last, who)
	default:
		const format = "the change has stalled while %s, for lack of %s. It finishes or is called off once a quorum " +
			"of the old members can talk"
		text = fmt.Sprintf(format, last, who)
	}
	if slices.ContainsFunc(awaited, r.isOld) {
		text += ". Bring the member back, or propose a plan with --absent for it"
	}
	if slices.ContainsFunc(awaited, func(key identity.PublicKey) bool { return !r.isOld(key) }) {
		text += ". Check that each new server runs `bdso-peer serve --plan`, at its address in the plan. One that " +
			"does goes on learning"
	}
	return &Stall{text: text + ". It is safe to apply again"}
}

func (r *run) isOld(key identity.PublicKey) bool {
	_, isOld := r.Plan.Old.Member(key)
	return isOld
}

// describe names servers, each with its problem.
func (r *run) describe(keys []identity.PublicKey) string {
	servers := slices.Concat(r.Cluster.Servers(), r.Servers)
	var texts []string
	for _, key := range keys {
		text := servers[slices.IndexFunc(servers, func(s configs.Server) bool { return s.Key == key })].Name
		if problem := r.problems[key]; problem != nil {
			text += " (" + problem.Error() + ")"
		}
		texts = append(texts, text)
	}
	slices.Sort(texts)
	return strings.Join(texts, ", ")
}
