package main

import (
	"errors"
	"flag"
	"log"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/bdso-project/bdso/node/swarm"
)

// TestMain puts this test binary on the PATH as bdso-peer, so that every test runs
// the real command in real processes.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))) // The tests often wait.
	testscript.Main(m, map[string]func(){"bdso-peer": main, "log-something": logSomething})
}

// logSomething logs as a library does.
func logSomething() {
	_ = new(app).setLogLevel("info")
	log.Print("from a library")
}

func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			base, release, err := swarm.ReservePorts()
			if err == nil {
				env.Defer(release)
				env.Setenv("HOME", env.WorkDir)
				for i := range 4 { // Room for four clusters.
					env.Setenv("PORT"+strings.Repeat(strconv.Itoa(i+1), min(i, 1)), strconv.Itoa(base+20*i))
				}
			}
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": scriptExits, "eventually": scriptEventually, "capture": scriptCapture,
			"quoted": scriptQuoted, "replace": scriptReplace,
			"crlf": func(ts *testscript.TestScript, _ bool, args []string) {
				scriptReplace(ts, false, []string{args[0], "\n", "\r\n"})
			},
		},
	})
}

// exits CODE ARGS… runs bdso-peer, which must exit with that code. A failure must
// be explained in exactly one line.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("bdso-peer", args[1:]...)); ok {
		code = exit.ExitCode()
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
	if lines := strings.Count(ts.ReadFile("stderr"), "\n"); code > 1 && lines != 1 {
		ts.Fatalf("%d lines on standard error, want 1", lines)
	}
}

// eventually ARGS… runs bdso-peer until it succeeds.
func scriptEventually(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(patience); ts.Exec("bdso-peer", args...) != nil; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("it never succeeded")
		}
	}
}

// capture NAME keeps the first line of the last command's output in a variable.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	line, _, _ := strings.Cut(ts.ReadFile("stdout"), "\n")
	ts.Setenv(args[0], line)
}

// quoted FILE TEXT [COUNT] writes TEXT, with Go's escapes, COUNT times.
func scriptQuoted(ts *testscript.TestScript, _ bool, args []string) {
	text, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	count := 1
	if len(args) > 2 {
		count, err = strconv.Atoi(args[2])
		ts.Check(err)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(strings.Repeat(text, count)), 0o600))
}

// replace FILE OLD NEW edits a file, which must have OLD in it.
func scriptReplace(ts *testscript.TestScript, _ bool, args []string) {
	text := ts.ReadFile(args[0])
	if !strings.Contains(text, args[1]) {
		ts.Fatalf("%s lacks %q", args[0], args[1])
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(strings.ReplaceAll(text, args[1], args[2])), 0o600))
}
