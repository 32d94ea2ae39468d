package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/swarm"
)

var (
	// A block may follow a comment: "run by: FILE" leaves it to that file, and "prints" marks
	// lines that the page's commands must print, with … for anything.
	docBlock = regexp.MustCompile("(?s)(?:<!-- (run by: \\S+|prints) -->\n)?```(\\w*)\n(.*?)```")
	docPort  = regexp.MustCompile(`\b7[45]\d\d\b`)
	docLink  = regexp.MustCompile(`\]\(([^:)#]+)[^:)]*\)`)
	// A command in the background is given time to print its first line, as a reader would give it.
	docJob = regexp.MustCompile(`(?m)^(.*) &( +#.*)?$`)
)

const docPrelude = `set -euo pipefail
trap 'for job in $(jobs -p); do kill $job || true; done; wait' EXIT
trap 'exit 1' TERM
started() { for _ in $(seq 300); do [ -s .job ] && break; sleep 0.1; done; sleep 0.3; cat .job; rm .job; }
`

// Each page's sh blocks run in order, in one shell with a home and ports of its own.
func TestEveryCommandInTheDocsRuns(t *testing.T) {
	t.Parallel()
	root, err := filepath.Abs("../..")
	check(t, err)
	pages, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	check(t, err)
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(page)
			check(t, err)
			for _, link := range docLink.FindAllStringSubmatch(string(text), -1) {
				_, err := os.Stat(filepath.Join(filepath.Dir(page), link[1]))
				check(t, err)
			}
			var script string
			var expected []string
			for _, block := range docBlock.FindAllStringSubmatch(string(text), -1) {
				if runner, elsewhere := strings.CutPrefix(block[1], "run by: "); elsewhere {
					_, err := os.Stat(filepath.Join(root, runner))
					check(t, err)
				} else if block[1] == "prints" {
					expected = append(expected, splitLines(block[3])...)
				} else if block[2] == "sh" {
					script += block[3]
				}
			}
			if testing.Short() {
				return
			}
			if script != "" {
				runPage(t, root, script, expected)
			}
			// The ceremony again, with a name that does not resolve. Go asks no name server about .onion.
			if broken := strings.ReplaceAll(script, "/dns4/localhost/", "/dns4/nowhere.onion/"); broken != script {
				runPage(t, root, broken, expected)
			}
		})
	}
}

func runPage(t *testing.T, root, script string, expected []string) {
	base, release, err := swarm.ReservePorts()
	check(t, err)
	defer release()
	// Only ports, paths and the length of benchmarks are changed.
	script = strings.NewReplacer(
		"go run ./cmd/bdso-peer", "bdso-peer",
		"go run ./docs/", fmt.Sprintf("BDSO_HOME=${BDSO_HOME:-$HOME/.bdso} HOME=%q go -C %q run ./docs/",
			os.Getenv("HOME"), root),
		"bdso-peer swarm &", "bdso-peer swarm --base-port 7401 &",
		"bdso-peer gateway &", "bdso-peer gateway --listen 127.0.0.1:7400 &",
	).Replace(script)
	script = regexp.MustCompile(`(?m)^bdso-peer bench[^#|\n]*`).ReplaceAllString(script, "$0 --records 10 --runs 1 ")
	script = docJob.ReplaceAllString(script, "$1 >.job & started")
	script = docPort.ReplaceAllStringFunc(script, func(port string) string {
		number, _ := strconv.Atoi(port)
		return strconv.Itoa(base + number - 7400)
	})
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", docPrelude+script)
	home := t.TempDir()
	shell.Dir = home
	shell.Env = append(os.Environ(), "HOME="+home, "no_proxy=127.0.0.1")
	shell.WaitDelay = patience
	shell.Cancel = func() error { return shell.Process.Signal(os.Interrupt) }
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, line := range expected {
		if !regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(line), "…", ".*")).Match(out) {
			t.Errorf("the commands did not print %q:\n%s", line, out)
		}
	}
}
