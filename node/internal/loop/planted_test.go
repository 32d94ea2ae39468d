package loop

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The simulator has a loop of its own, so this bug is planted here.
func TestAnAcceptanceBeforeTheSyncIsCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler")
	}
	const correct = "ws.unsynced = append(ws.unsynced, heldReply{w.Reply, cmp.Or(w.Accepted, protocols.Accepted())})"
	const wrong = "w.Reply(cmp.Or(w.Accepted, protocols.Accepted()))"
	source, readErr := os.ReadFile("waiters.go")
	planted := filepath.Join(t.TempDir(), "planted")
	overlay := filepath.Join(t.TempDir(), "overlay")
	mapping, _ := json.Marshal(map[string]map[string]string{"Replace": {"waiters.go": planted}})
	err := errors.Join(readErr,
		os.WriteFile(planted, []byte(strings.Replace(string(source), correct, wrong, 1)), 0o600),
		os.WriteFile(overlay, mapping, 0o600))
	if err != nil {
		t.Fatal(err)
	}
	run := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, "-run", "NoReplyComesBefore")
	if out, _ := run.CombinedOutput(); !strings.Contains(string(out), `got ["accepted" "accepted" "sync"]`) {
		t.Fatalf("the bug was not caught:\n%s", out)
	}
}
