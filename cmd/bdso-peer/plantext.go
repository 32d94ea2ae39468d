package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

// A planAccount is what a plan would do to a cluster.
type planAccount struct {
	Cluster identity.ClusterID `json:"cluster"`
	// Epoch is the one that it would begin.
	Epoch   identity.Epoch       `json:"epoch"`
	N       int                  `json:"n"`
	F       int                  `json:"f"`
	Changes []string             `json:"changes"`
	Targets []identity.ClusterID `json:"targets,omitempty"`
	// Approvers are names. The plan needs so many.
	Approvers []string `json:"approvers"`
	Needs     int      `json:"needs"`
	Warnings  []string `json:"warnings,omitempty"`
}

func accountOf(cluster *configs.Cluster, plan *configs.Plan) (planAccount, error) {
	checked, err := plan.Check(cluster)
	if err != nil {
		return planAccount{}, err
	}
	before, after := checked.Old, checked.New
	p := planAccount{
		Cluster: cluster.ID(), Epoch: after.Epoch(), N: after.N(), F: after.F(), Needs: before.Quorum(),
		Changes: seatChanges(cluster, plan), Approvers: []string{},
	}
	for _, key := range checked.Stolen {
		s, _ := cluster.Find(key)
		owner := cmp.Or(s.Name, "no known member")
		p.Changes = append(p.Changes, fmt.Sprintf("the key %s of %s is marked as stolen, for good", key, owner))
	}
	for m := range checked.Absent.Members() {
		p.Changes = append(p.Changes, cluster.Server(m).Name+" is absent: the change does not wait for it")
	}
	if after.F() != before.F() {
		p.Changes = append(p.Changes, fmt.Sprintf("f goes from %d to %d", before.F(), after.F()))
	}
	for _, target := range plan.Targets() {
		p.Targets = append(p.Targets, target.ID())
	}
	for m := range checked.Approvers.Members() {
		p.Approvers = append(p.Approvers, cluster.Server(m).Name)
	}
	slices.Sort(p.Approvers)
	p.Warnings = marginWarnings(before, after, checked.Absent)
	return p, nil
}

func seatChanges(cluster *configs.Cluster, plan *configs.Plan) (changes []string) {
	old := cluster.Servers()
	for _, s := range old {
		if _, stays := plan.Find(s.Key); !stays {
			changes = append(changes, fmt.Sprintf("%s leaves, with the key %s", s.Name, s.Key))
		}
	}
	for _, s := range plan.Servers() {
		where := strings.Join(s.PublicAddresses(), " and ")
		i := slices.IndexFunc(old, func(o configs.Server) bool { return o.Key == s.Key })
		isNew := func(address string) bool { return !slices.Contains(old[i].PublicAddresses(), address) }
		switch {
		case i < 0:
			changes = append(changes, fmt.Sprintf("%s joins, at %s", s.Name, where))
		case old[i].Name != s.Name:
			changes = append(changes, fmt.Sprintf("%s is called %s, at %s", old[i].Name, s.Name, where))
		case slices.ContainsFunc(s.PublicAddresses(), isNew):
			changes = append(changes, fmt.Sprintf("%s is looked for at %s", s.Name, where))
		}
	}
	return changes
}

func marginWarnings(before, after *identity.Committee, absent identity.MemberSet) (warnings []string) {
	if after.F() < before.F() {
		warnings = append(warnings, fmt.Sprintf("the plan lowers f from %d to %d, so fewer servers may lie or fail",
			before.F(), after.F()))
	}
	if after.F() == 0 {
		warnings = append(warnings, "the plan leaves no margin: with f = 0, one lying server can forge or drop records")
	}
	staying := 0
	for m := range absent.Members() {
		if _, stays := after.Member(before.Key(m)); stays {
			staying++
		}
	}
	if staying > 0 && staying >= after.F() {
		warnings = append(warnings, "the plan leaves no margin: its absent members stay, and use up all of the new f")
	}
	if absent != 0 && absent.Len() == before.F() {
		warnings = append(warnings,
			"the change has no margin: the absent use up all of f, so it needs every other member")
	}
	return warnings
}

func (p planAccount) String() string {
	lines := []string{fmt.Sprintf("The plan takes cluster %s to epoch %d:", p.Cluster, p.Epoch)}
	for _, change := range p.Changes {
		lines = append(lines, "  "+change)
	}
	for _, target := range p.Targets {
		lines = append(lines, fmt.Sprintf("  its members carry the legs of deals to cluster %s", target))
	}
	lines = append(lines, fmt.Sprintf("It then has %d servers, of which %d may lie. Each can read all that it holds.",
		p.N, p.F))
	return strings.Join(lines, "\n")
}

func (p planAccount) warn() {
	for _, warning := range p.Warnings {
		warn(warning)
	}
}

func (p planAccount) standing() string {
	text := fmt.Sprintf("Approved by %s: %d of the %d needed.",
		strings.Join(p.Approvers, ", "), len(p.Approvers), p.Needs)
	if len(p.Approvers) < p.Needs {
		return text + " Pass the file to the next member."
	}
	return text + " Each new server runs `bdso-peer serve --plan`, and then one member `bdso-peer members apply`."
}

func namesOf(servers []configs.Server) string {
	names := make([]string, len(servers))
	for i, s := range servers {
		names[i] = s.Name
	}
	return strings.Join(names, ", ")
}
