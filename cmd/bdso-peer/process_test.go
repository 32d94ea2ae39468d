//go:build unix

package main

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestTheStandardLogIsKept(t *testing.T) {
	t.Parallel()
	out, err := exec.Command("log-something").CombinedOutput()
	if err != nil || !strings.Contains(string(out), "from a library") {
		t.Errorf("%v: %s", err, out)
	}
}

// stop sends a signal, and waits for the command to end with a code.
func stop(t *testing.T, cmd *exec.Cmd, signal os.Signal, want exitCode) {
	t.Helper()
	check(t, cmd.Process.Signal(signal))
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	_ = cmd.Wait()
	if code := exitCode(cmd.ProcessState.ExitCode()); code != want {
		t.Errorf("%v: %v, want exit %d", cmd.Args[1:], cmd.ProcessState, want)
	}
}

func pipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { _ = errors.Join(r.Close(), w.Close()) })
	return r, w
}

func expectFiles(t *testing.T, dir string, want int) {
	t.Helper()
	if entries, _ := os.ReadDir(dir); len(entries) != want {
		t.Errorf("%s has %v", dir, entries)
	}
}

func TestASignalEndsACommandWhereverItIsBlocked(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1)
	path, _ := c.writeLines("lines", 5000)
	c.must("add", "s", "--lines", path, "--quiet")

	for _, args := range [][]string{{"get", "s"}, {"backup", "-", "--home", c.path("s1")}} {
		r, w := pipe(t)
		cmd := c.command(args...)
		cmd.Stdout = w
		check(t, cmd.Start())
		_, err := r.Read(make([]byte, 1)) // Nothing more is read.
		check(t, err)
		stop(t, cmd, syscall.SIGTERM, exitInterrupted)
	}

	fifo := c.path("fifo")
	check(t, syscall.Mkfifo(fifo, 0o600))
	home := c.path("rebuilt")
	c.must("keygen", "--home", home)
	for _, args := range [][]string{
		{"add", "s", "--lines", fifo}, {"has", "s", "--file", fifo}, {"verify", fifo}, {"deal", "show", fifo},
		{"restore", fifo, "--home", home},
	} {
		cmd := c.command(args...)
		check(t, cmd.Start())
		w, err := os.OpenFile(fifo, os.O_WRONLY, 0) // It returns once the command has opened the other end.
		check(t, err)
		stop(t, cmd, os.Interrupt, exitInterrupted)
		check(t, w.Close())
	}
	expectFiles(t, home, 1)
}

func TestACommandThatIsStoppedLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("-short leaves processes to the scripts")
	}
	for _, args := range [][]string{{"demo"}, {"bench", "--work", "latency,load", "--records", "10", "--runs", "1"}} {
		for _, signal := range []os.Signal{syscall.SIGTERM, syscall.SIGHUP} {
			temp := t.TempDir()
			r, w := pipe(t)
			cmd := exec.Command("bdso-peer", args...)
			cmd.Env = append(os.Environ(), "TMPDIR="+temp)
			cmd.Stdout = w
			cmd.Stderr = w
			check(t, errors.Join(cmd.Start(), w.Close()))
			eventually(t, "a server to run", func() bool {
				found, _ := filepath.Glob(filepath.Join(temp, "*", "s4", "data"))
				return len(found) > 0
			})
			stop(t, cmd, signal, exitInterrupted)
			check(t, r.SetReadDeadline(time.Now().Add(patience)))
			_, err := io.Copy(io.Discard, r) // It ends when no child holds the other end.
			check(t, err)
			expectFiles(t, temp, 0)
		}
	}
}

func TestAServerOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 2)
	r, w := pipe(t)
	server := c.command("serve", "--home", c.path("s1"))
	server.Stdout = w
	server.Stderr = w
	check(t, server.Start())
	defer func() { _ = server.Process.Kill() }()
	_, err := bufio.NewReader(r).ReadString('\n')
	check(t, errors.Join(err, r.Close()))
	c.serve("s2") // s1 logs that it has connected.
	path, _ := c.writeLines("lines", 5000)
	c.must("add", "s", "--lines", path, "--quiet")

	get := c.command("get", "s")
	get.Stdout = w
	var said strings.Builder
	get.Stderr = &said
	_ = get.Run()
	if code := exitCode(get.ProcessState.ExitCode()); code != exitReaderLeft || said.Len() > 0 {
		t.Errorf("get, with no reader: exit %d: %s", code, said.String())
	}
	stop(t, server, syscall.SIGTERM, exitDone)
}
