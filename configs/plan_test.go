package configs

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// fixture returns a file of testdata. A real cluster wrote them: plan.toml took epoch0.toml to epoch1.toml.
func fixture(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func parseFixture[T any](t testing.TB, name string, parse func([]byte) (T, error)) T {
	t.Helper()
	value, err := parse([]byte(fixture(t, name)))
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func saved(t *testing.T, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// edit replaces the first match of a pattern, which must have one.
func edit(t *testing.T, text, pattern, replacement string) []byte {
	t.Helper()
	at := regexp.MustCompile("(?m)" + pattern).FindStringIndex(text)
	if at == nil {
		t.Fatalf("nothing matches %s", pattern)
	}
	return []byte(text[:at[0]] + replacement + text[at[1]:])
}

func expectError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

func TestAPlanKeepsItsApprovalsInEverySavedForm(t *testing.T) {
	before := parseFixture(t, "epoch0.toml", ParseCluster)
	after := parseFixture(t, "epoch1.toml", ParseCluster)
	want := fixture(t, "plan.toml")
	for form, text := range savedForms(want) {
		plan, err := LoadPlan(saved(t, text))
		if err != nil {
			t.Fatalf("%s: %v", form, err)
		}
		checked, err := plan.Check(before)
		if err != nil || checked.CheckApproved() != nil || string(plan.Encode()) != want || len(plan.Targets()) != 1 {
			t.Errorf("%s: %v, and it is written as %s", form, err, plan.Encode())
		}
		if plan.HasApplied(before) || !plan.HasApplied(after) {
			t.Errorf("%s: it is not the plan that began epoch 1", form)
		}
	}
}

func TestABadPlanIsRefused(t *testing.T) {
	cluster := parseFixture(t, "epoch0.toml", ParseCluster)
	for _, c := range []struct{ pattern, replacement, want string }{
		{`^version = 1`, "version = 2", "newer"},
		{`^f = 1`, "faults = 1", `unknown key "faults"`},
		{`^f = 1`, "f = 0", "edited"},
		{`^f = 1`, "f = 2", "f = 2"},
		{`^cluster = .*`, "cluster = '" + sampleCluster(t).ID().String() + "'", "another cluster"},
		{`^follows_epoch = 0`, "follows_epoch = 1", "follows epoch 1"},
		{`^follows_epoch = 0`, "follows_epoch = -1", "not a plan"},
		{`^nonce = .*`, "", "not a plan"},
		{`^stolen = .*`, "", "edited"},
		{`^stolen = .*`, "stolen = ['s1']", "s1"},
		{`^targets = .*`, "", "edited"},
		{`^targets = .*`, "targets = ['x']", "target 1"},
		{`^name = 's5'`, "name = 's6'", "edited"},
		{`^name = 's5'`, "name = 's2'", "repeated"},
		{`tcp/11405`, "tcp/11406", "edited"},
		{`^signature = '`, "signature = 'x", "approval 1"},
		{`^signature = '..`, "signature = '", "does not match"},
	} {
		plan, err := ParsePlan(edit(t, fixture(t, "plan.toml"), c.pattern, c.replacement))
		if err == nil {
			_, err = plan.Check(cluster)
		}
		expectError(t, c.pattern+" → "+c.replacement, err, c.want)
	}
}

func TestAnUnsoundChangeGetsNoPlan(t *testing.T) {
	cluster := parseFixture(t, "epoch1.toml", ParseCluster)
	first := parseFixture(t, "epoch0.toml", ParseCluster).Servers()
	stranger := sampleCluster(t).Servers()[:1]
	for want, change := range map[string]Change{
		"change nothing":      {Absent: []string{"s2"}},
		`is called "s1"`:      {Remove: []string{"s1"}},
		"is stolen":           {Add: first[:1]},
		"bears only f = 1":    {Add: stranger, Absent: []string{"s2"}, Stolen: []string{"s3"}},
		"f = 1":               {Remove: []string{"s2"}, Faults: new(1)},
		"name s2 is repeated": {Add: []Server{{Name: "s2", Key: stranger[0].Key, Addresses: stranger[0].Addresses}}},
	} {
		_, err := NewPlan(cluster, change)
		expectError(t, want, err, want)
	}
}

func TestApprovalsAddUpThroughTheFileUntilThePlanChanges(t *testing.T) {
	cluster := sampleCluster(t)
	plan, err := NewPlan(cluster, Change{Remove: []string{"s4"}})
	for _, seed := range []byte{0, 1, 1, 2} {
		if err == nil {
			plan, err = plan.Approve(cluster, identity.KeyFromSeed([32]byte{seed}))
		}
		if err == nil {
			plan, err = ParsePlan(plan.Encode())
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	for want, p := range map[int]*Plan{3: plan, 0: plan.WithTargets([]*Cluster{sampleCluster(t)})} {
		if checked, err := p.Check(cluster); err != nil || checked.Approvers.Len() != want {
			t.Errorf("want %d approvals: %v: %s", want, err, p.Encode())
		}
	}
}

func TestALaterEpochsFileIsTheSameClusterInEverySavedForm(t *testing.T) {
	first := parseFixture(t, "epoch0.toml", ParseCluster)
	want := fixture(t, "epoch1.toml")
	for form, text := range savedForms(want) {
		c, err := LoadCluster(saved(t, text))
		if err != nil {
			t.Fatalf("%s: %v", form, err)
		}
		left := first.Servers()[0]
		former, _ := c.Find(left.Key)
		if c.ID() != first.ID() || c.Epoch() != 1 || former.Name != left.Name || !c.Committee().IsStolen(left.Key) ||
			string(c.Encode()) != want {
			t.Errorf("%s is read as %s", form, c.Encode())
		}
	}
}

func TestAFileThatItsLineageDoesNotProveIsRefused(t *testing.T) {
	text := fixture(t, "epoch1.toml")
	stranger := "id = '" + sampleCluster(t).Servers()[0].Key.String() + "'"
	for _, c := range []struct{ pattern, replacement, want string }{
		{`^version = 2`, "version = 3", "newer"},
		{`^version = 2`, "version = 1", "does not fit"},
		{`^epoch = 1`, "epoch = 2", "does not fit"},
		{`^f = 1`, "f = 0", "does not fit"},
		{`^nonce = .*`, "nonce = '" + strings.Repeat("0", 32) + "'", "does not fit"},
		{`^lineage = .*`, "", "lineage"},
		{`^lineage = '`, "lineage = '!", "base 64"},
		{`^lineage = '.{12}`, "lineage = 'CpIBAAAAAAAA", "have not decided"},
		{`^id = .*`, stranger, "not those that its lineage proves"},
		{`^\[\[member\]\]`, "[[former]]", "not those that its lineage proves"},
		{`^name = 's1'\nid = .*`, "name = 's1'\n" + stranger, "never was one"},
	} {
		_, err := ParseCluster(edit(t, text, c.pattern, c.replacement))
		expectError(t, c.pattern+" → "+c.replacement, err, c.want)
	}
}

func TestAClusterFileIsOnlyEverUpdatedToItsOwnLaterEpoch(t *testing.T) {
	first := parseFixture(t, "epoch0.toml", ParseCluster)
	later := parseFixture(t, "epoch1.toml", ParseCluster)
	other := sampleCluster(t)
	for i, c := range []struct{ saved, shown, want *Cluster }{
		{first, later, later}, {later, first, later}, {other, later, other},
	} {
		home := Home(t.TempDir())
		if err := home.CreateCluster(c.saved); err != nil {
			t.Fatal(err)
		}
		err := UpdateCluster(home.ClusterPath(), c.shown)
		if got, _ := os.ReadFile(home.ClusterPath()); err != nil || !bytes.Equal(got, c.want.Encode()) {
			t.Errorf("case %d: %v: %s", i, err, got)
		}
	}
}

func TestAPlanMarksAnyPeerIDAsStolen(t *testing.T) {
	cluster := sampleCluster(t)
	key := identity.GenerateKey().Public()
	plan, err := NewPlan(cluster, Change{Stolen: []string{key.String()}})
	if err != nil {
		t.Fatal(err)
	}
	checked, err := plan.Check(cluster)
	if err != nil || !checked.New.IsStolen(key) || checked.New.N() != cluster.Committee().N() {
		t.Errorf("got %+v, %v", checked, err)
	}
}

func TestACoordinatorsEpochsAreKept(t *testing.T) {
	home := Home(t.TempDir())
	want := deal.TrailOf(parseFixture(t, "epoch1.toml", ParseCluster).Committee())
	if err := home.saveCoordinator(want); err != nil {
		t.Fatal(err)
	}
	kept, err := home.Coordinators()
	if err != nil || !bytes.Equal(slices.Concat(kept.Tell()...), protocols.JoinHashes(want)) {
		t.Errorf("got %v, %v", kept, err)
	}
	for _, text := range []string{"version = 1\n", "version = 1\nepochs = ['', '']\n", "version = 2\n"} {
		if _, err := parseCoordinator([]byte(text)); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func FuzzPlan(f *testing.F) { fuzzFile(f, ParsePlan, parseFixture(f, "plan.toml", ParsePlan)) }
