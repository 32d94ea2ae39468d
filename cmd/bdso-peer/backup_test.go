//go:build unix

package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
)

// stoppedServer returns a cluster of one that has stored a record, lists a target, and has stopped.
func stoppedServer(t *testing.T) (*cluster, configs.Home) {
	c := startCluster(t, 1, "--ordered")
	c.must("add", "s", "x")
	c.terminate("s1")
	c.serve("s1") // A start turns the write-ahead logs into tables.
	c.must("ledger", "append", "--ordered", "l", "x")
	c.terminate("s1")
	c.must("init", "--dir", c.path("other"))
	c.must("cluster", "add-target", c.path("other/client/cluster.toml"), "--home", c.path("s1"))
	return c, c.dir.Home("s1")
}

// asOwner returns how to run a command as a user that owns the cluster's directory, and that permissions apply to.
func (c *cluster) asOwner() func(args ...string) (exitCode, string) {
	const nobody = 65534
	var user *syscall.Credential
	if os.Getuid() == 0 {
		user = &syscall.Credential{Uid: nobody, Gid: nobody}
		self, err := os.Executable()
		check(c.t, err)
		program, err := os.ReadFile(self)
		check(c.t, err)
		c.program = c.path("bdso-peer")
		check(c.t, os.WriteFile(c.program, program, 0o700))
		check(c.t, filepath.WalkDir(filepath.Dir(string(c.dir)), func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, os.Chown(path, nobody, nobody))
		}))
	}
	return func(args ...string) (exitCode, string) {
		for {
			cmd := c.command(args...)
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
			out, err := cmd.CombinedOutput()
			if !errors.Is(err, syscall.ETXTBSY) { // Another test's child held the program open as it was written.
				return exitCode(cmd.ProcessState.ExitCode()), string(out)
			}
		}
	}
}

func TestWhatMayNotBeReadFailsABackupAndIsNotCalledDamaged(t *testing.T) {
	t.Parallel()
	c, home := stoppedServer(t)
	run := c.asOwner()
	if code, out := run("check", "--home", string(home)); code != exitDone {
		t.Fatalf("exit %d: %s", code, out)
	}
	for _, pattern := range []string{
		"targets", "targets/*", "access.toml", "data", "data/ordered", "data/*.sst", "data/MANIFEST*",
		"data/ordered/*.log",
	} {
		paths, _ := filepath.Glob(home.Path(pattern))
		info, err := os.Stat(paths[0])
		check(t, errors.Join(err, os.Chmod(paths[0], 0)))
		commands := [][]string{{"backup", c.path("backup")}}
		if strings.HasPrefix(pattern, "data") {
			commands = append(commands, []string{"check"})
		}
		for _, args := range commands {
			code, out := run(append(args, "--home", string(home))...)
			if code != exitLocal || !strings.Contains(out, "permission denied") || strings.Contains(out, "damaged") {
				t.Errorf("%s without %s: exit %d: %s", args[0], pattern, code, out)
			}
		}
		check(t, os.Chmod(paths[0], info.Mode()))
	}
	if left, _ := filepath.Glob(c.path("*backup*")); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestARestoreFillsALinkOrAMountPoint(t *testing.T) {
	t.Parallel()
	c, old := stoppedServer(t)
	c.must("backup", c.path("backup"), "--home", string(old))
	key, err := old.Key()
	check(t, err)
	newHome := func() configs.Home {
		home := configs.Home(t.TempDir())
		check(t, home.CreateKey(key))
		return home
	}

	home := newHome()
	disk := t.TempDir()
	check(t, errors.Join(os.Mkdir(filepath.Join(disk, "lost+found"), 0o700), os.Symlink(disk, home.DataPath())))
	check(t, os.MkdirAll(filepath.Join(disk, ".restoring", "data", "ordered"), 0o700)) // As if one had been killed.
	for _, path := range []string{old.ClusterPath(), old.NodePath()} {
		text, err := os.ReadFile(path)
		check(t, errors.Join(err, os.WriteFile(home.Path(filepath.Base(path)), text, 0o600)))
	}
	if r := c.run("serve", "--home", string(home)); r.code != exitLocal || !strings.Contains(r.stderr, "cut short") {
		t.Errorf("serve: exit %d: %s", r.code, r.stderr)
	}
	c.must("restore", c.path("backup"), "--home", string(home))
	if target, err := os.Readlink(home.DataPath()); err != nil || target != disk {
		t.Errorf("the link leads to %q: %v", target, err)
	}
	expectFiles(t, home.Path("targets"), 1)
	c.spawn("s1", "serve", "--home", string(home))
	c.must("has", "s", "x")

	if err := exec.Command("unshare", "--map-root-user", "--mount", "true").Run(); err != nil {
		t.Skipf("no mount point can be made here: %v", err)
	}
	home = newHome()
	const script = `mkdir "$1/data" && mount -t tmpfs none "$1/data" && mkdir "$1/data/lost+found" &&
		bdso-peer restore "$2" --home "$1" && bdso-peer check --home "$1"`
	out, err := exec.Command("unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", string(home),
		c.path("backup")).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "1 records in sets, 1 ledger entries") {
		t.Errorf("%v: %s", err, out)
	}
}

func TestABackupInTheServersOwnProcessKeepsItsLock(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 1)
	server, err := node.Start(node.Config{Home: c.dir.Home("s1")})
	check(t, err)
	defer func() { check(t, server.Close()) }()
	check(t, os.Symlink(c.path("s1"), c.path("alias")))
	check(t, node.Backup(t.Context(), node.Config{Home: c.dir.Home("alias")}, io.Discard))
	if r := c.run("serve", "--home", c.path("s1")); !strings.Contains(r.stderr, "is locked") {
		t.Errorf("a second server: exit %d: %s", r.code, r.stderr)
	}
}
