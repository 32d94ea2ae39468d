package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
)

// patience bounds every wait. It is far more than anything needs, so that a busy
// machine does not fail a test.
const patience = 90 * time.Second

// A cluster is a directory made by init, and the processes that serve it.
type cluster struct {
	t       *testing.T
	dir     swarm.Dir
	port    int
	names   []string
	running map[string]*exec.Cmd
	// program is the binary to run. If it is empty, that is this version's.
	program string
}

func initCluster(t *testing.T, servers int, flags ...string) *cluster {
	t.Helper()
	return initClusterWith(t, "", servers, flags...)
}

func initClusterWith(t *testing.T, program string, servers int, flags ...string) *cluster {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves processes to the scripts")
	}
	port, release, err := swarm.ReservePorts()
	check(t, err)
	t.Cleanup(release)
	c := &cluster{t: t, dir: swarm.Dir(t.TempDir()), port: port, running: map[string]*exec.Cmd{}, program: program}
	for i := range servers {
		c.names = append(c.names, fmt.Sprint("s", i+1))
	}
	t.Cleanup(func() {
		for name := range c.running {
			c.kill(name)
			if log, _ := os.ReadFile(c.path(name + ".log")); t.Failed() {
				t.Logf("log of %s:\n%s", name, log)
			}
		}
	})
	if os.Getenv("BDSO_TEST_NO_GOSSIP") != "" {
		flags = append(flags, "--no-gossip")
	}
	c.must(append([]string{
		"init", "--dir", string(c.dir), "--servers", strconv.Itoa(servers), "--base-port", strconv.Itoa(port),
	}, flags...)...)
	return c
}

// startCluster starts a serve process for each server, in a shuffled order.
func startCluster(t *testing.T, servers int, flags ...string) *cluster {
	t.Helper()
	c := initCluster(t, servers, flags...)
	for _, i := range rand.New(rand.NewPCG(uint64(servers), 1)).Perm(servers) {
		c.serve(c.names[i])
	}
	return c
}

func (c *cluster) path(name string) string { return filepath.Join(string(c.dir), name) }

func (c *cluster) command(args ...string) *exec.Cmd {
	cmd := exec.Command(cmp.Or(c.program, "bdso-peer"), args...)
	cmd.Env = append(os.Environ(), "BDSO_HOME="+string(c.dir.Client()))
	return cmd
}

func (c *cluster) serve(names ...string) {
	for _, name := range names {
		c.spawn(name, "serve", "--home", c.path(name))
	}
}

// spawn starts a process that runs until the test stops it. Its output goes to
// name.log.
func (c *cluster) spawn(name string, args ...string) {
	c.t.Helper()
	log, err := os.OpenFile(c.path(name+".log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	check(c.t, err)
	defer log.Close()
	cmd := c.command(args...)
	cmd.Stdout = log
	cmd.Stderr = log
	check(c.t, cmd.Start())
	c.running[name] = cmd
}

func (c *cluster) kill(names ...string) {
	for _, name := range names {
		_ = c.running[name].Process.Kill()
	}
	for _, name := range names {
		_ = c.running[name].Wait()
		delete(c.running, name)
	}
}

// terminate stops a process with SIGTERM, and checks that it exits 0.
func (c *cluster) terminate(name string) {
	c.t.Helper()
	cmd := c.running[name]
	delete(c.running, name)
	check(c.t, errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()))
}

type result struct {
	code           exitCode
	stdout, stderr string
}

func (c *cluster) run(args ...string) result {
	var stdout, stderr bytes.Buffer
	cmd := c.command(args...)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	_ = cmd.Run()
	return result{exitCode(cmd.ProcessState.ExitCode()), stdout.String(), stderr.String()}
}

func (c *cluster) must(args ...string) string {
	c.t.Helper()
	r := c.run(args...)
	if r.code != exitDone {
		c.t.Fatalf("%v: exit %d: %s", args, r.code, r.stderr)
	}
	return r.stdout
}

func (c *cluster) writeFile(name string, data []byte) string {
	c.t.Helper()
	check(c.t, os.WriteFile(c.path(name), data, 0o600))
	return c.path(name)
}

// writeLines writes a file of distinct lines of 256 bytes.
func (c *cluster) writeLines(name string, count int) (path string, lines []string) {
	for i := range count {
		lines = append(lines, fmt.Sprintf("%-256s", fmt.Sprint(name, " ", i)))
	}
	return c.writeFile(name, []byte(strings.Join(lines, "\n"))), lines
}

// expectSet checks that get prints exactly the distinct lines.
func (c *cluster) expectSet(set string, lines []string) {
	c.t.Helper()
	got := slices.Sorted(slices.Values(splitLines(c.must("get", set))))
	want := slices.Compact(slices.Sorted(slices.Values(lines)))
	if !slices.Equal(got, want) {
		c.t.Fatalf("get printed %d lines, and not the %d that were added", len(got), len(want))
	}
}

// awaitHolds waits until one server, asked alone, holds that many records. Asking
// does nothing to help it catch up.
func (c *cluster) awaitHolds(server, set string, count int) {
	c.t.Helper()
	eventually(c.t, fmt.Sprintf("%s to hold %d records", server, count), func() bool {
		return c.holds(server, set) == count
	})
}

// status returns what one server says of itself.
func (c *cluster) status(server string) client.ServerStatus {
	statuses := decodeLines[client.ServerStatus](c.t, c.run("status", "--json").stdout)
	return statuses[slices.Index(c.names, server)]
}

// awaitRecovered waits until a server that has lost its disk no longer counts among the f.
func (c *cluster) awaitRecovered(server string) {
	c.t.Helper()
	eventually(c.t, server+" to recover", func() bool {
		s := c.status(server)
		return s.Reachable && !s.Unrecovered && s.Problem == ""
	})
}

func (c *cluster) holds(server, set string) int {
	ids, err := c.dir.Claims(c.t.Context(), server, set)
	if err != nil {
		return -1
	}
	return len(ids)
}

func splitLines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}

func decodeLines[T any](t *testing.T, text string) []T {
	t.Helper()
	lines := splitLines(text)
	values := make([]T, len(lines))
	for i, line := range lines {
		check(t, json.Unmarshal([]byte(line), &values[i]))
	}
	return values
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// realText returns a real text file of over 30,000 lines that every Go toolchain has.
func realText(t *testing.T) (path string, lines []string) {
	t.Helper()
	root, err := exec.Command("go", "env", "GOROOT").Output()
	check(t, err)
	path = filepath.Join(strings.TrimSpace(string(root)), "src", "cmd", "compile", "internal", "ssa", "rewriteAMD64.go")
	text, err := os.ReadFile(path)
	check(t, err)
	lines = splitLines(string(text))
	if len(lines) < 30_000 {
		t.Fatalf("%s has only %d lines", path, len(lines))
	}
	return path, lines
}
