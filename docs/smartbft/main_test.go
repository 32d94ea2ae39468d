//go:build unix

package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// asCommand makes the test's binary act as the command, and so as its servers too.
const asCommand = "BDSO_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// An invocation is the command, with a temporary folder and a process group of its own.
type invocation struct {
	cmd    *exec.Cmd
	temp   string
	output bytes.Buffer
}

func invoke(t *testing.T, flags string) *invocation {
	program, err := os.Executable()
	check(t, err)
	i := &invocation{temp: t.TempDir()}
	i.cmd = exec.CommandContext(t.Context(), program, strings.Fields(flags)...)
	i.cmd.Env = append(os.Environ(), asCommand+"=1", "TMPDIR="+i.temp)
	i.cmd.Stdout = &i.output
	i.cmd.Stderr = &i.output
	i.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	i.cmd.WaitDelay = time.Second
	check(t, i.cmd.Start())
	return i
}

// expect waits for the command's end, and checks its result and that it left nothing behind.
func (i *invocation) expect(t *testing.T, code int, pattern string) {
	t.Helper()
	_ = i.cmd.Wait() // The code is checked below.
	if i.cmd.ProcessState.ExitCode() != code || !regexp.MustCompile(pattern).Match(i.output.Bytes()) {
		t.Errorf("%v: %v: %s", i.cmd.Args[1:], i.cmd.ProcessState, &i.output)
	}
	if err := syscall.Kill(-i.cmd.Process.Pid, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("a server is still running: %v", err)
	}
	left, err := os.ReadDir(i.temp)
	check(t, err)
	if len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func (i *invocation) awaitLastServer(t *testing.T) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		found, err := filepath.Glob(filepath.Join(i.temp, "*", "s4"))
		check(t, err)
		if len(found) > 0 {
			return
		}
	}
	t.Fatal("the servers did not start")
}

func TestItPrintsBothFigures(t *testing.T) {
	invoke(t, "-latency 50ms -rate 200ms").expect(t, 0,
		`idle +[1-9]\d* records: median \d+\.\d\d ms, p99 \d+\.\d ms\n`+
			`signed +[1-9]\d* records: [1-9]\d*/s, with [34] of 4 servers left\n$`)
}

func TestAnInterruptLeavesNothingBehind(t *testing.T) {
	i := invoke(t, "-latency 30s -rate 1ms")
	i.awaitLastServer(t)
	check(t, i.cmd.Process.Signal(os.Interrupt))
	i.expect(t, 1, "interrupt")
}

func TestFlagsOutOfBoundsAreRefused(t *testing.T) {
	for _, flags := range []string{"-latency 0", "-rate 31s", "-serve 5", "-serve 1"} {
		invoke(t, flags).expect(t, 1, "must be")
	}
}
