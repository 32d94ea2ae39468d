package swarm

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/configs"
)

func TestADirectoryRunsTheMembersThatItHasNow(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	texts := numbered("before", 10)
	f.add("s", texts...)
	if _, err := f.Replace(t.Context(), "s9", false); err == nil || slices.Contains(f.dir.homes(), f.dir.Home("s5")) {
		t.Fatalf("replacing a stranger: %v", err)
	}
	for i, old := range []string{"s1", "s5"} {
		name, err := f.Replace(t.Context(), old, false)
		check(t, err)
		if want := []string{"s5", "s6"}[i]; name != want || int(f.Cluster().Epoch()) != i+1 {
			t.Fatalf("%s came in epoch %d, want %s", name, f.Cluster().Epoch(), want)
		}
		f.awaitHolds(name, "s", len(texts))
	}
	check(t, f.Restart("s6"))
	f.awaitHolds("s6", "s", len(texts))
	check(t, f.Close())

	// The client's file is of epoch 0, and now so is the newcomer's. That home has another name, and s2's is gone.
	check(t, os.Rename(string(f.dir.Home("s6")), string(f.dir.Home("newcomer"))))
	check(t, configs.ReplaceFile(f.dir.Home("newcomer").ClusterPath(), f.cluster.Encode(), 0o644))
	check(t, os.RemoveAll(string(f.dir.Home("s2"))))
	for _, name := range []string{"s1", "s2"} {
		if _, err := f.dir.Start(Options{Only: []string{name}}); err == nil || !strings.Contains(err.Error(), name) {
			t.Fatalf("running only %s: %v", name, err)
		}
	}
	again, err := f.dir.Start(Options{})
	check(t, err)
	t.Cleanup(func() { check(t, again.Close()) })
	if running := slices.Sorted(maps.Keys(again.nodes)); !slices.Equal(running, []string{"s3", "s4", "s6"}) {
		t.Fatalf("it runs %v", running)
	}
	if saved, err := f.dir.Client().Cluster(); err != nil || saved.Epoch() != 2 {
		t.Fatalf("the client's file was not brought up to date: %v", err)
	}
	f.add("s", "after")
	f.expectSet("s", append(texts, "after"))
}
