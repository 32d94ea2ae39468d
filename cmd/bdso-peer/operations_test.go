package main

import (
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// fetch returns the status and the body of one of a server's HTTP pages.
func (c *cluster) fetch(server, path string) (int, string) {
	response, err := http.Get(fmt.Sprintf("http://127.0.0.1:%d%s", c.port+100+slices.Index(c.names, server), path))
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

func (c *cluster) awaitPage(server, path string, status int, pattern string) {
	c.t.Helper()
	eventually(c.t, path+" to match "+pattern, func() bool {
		got, body := c.fetch(server, path)
		return got == status && regexp.MustCompile("(?m)"+pattern).MatchString(body)
	})
}

func TestMetricsAndHealthChecksTellTheTruth(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 4, "--ordered")
	c.serve("s1", "s2")
	c.awaitPage("s1", "/healthz", http.StatusOK, "ok")
	c.awaitPage("s1", "/readyz", http.StatusServiceUnavailable, "it reaches 2 servers")
	if r := c.run("health", "--home", c.path("s1")); r.code != exitNo {
		t.Errorf("health: exit %d: %s", r.code, r.stdout)
	}
	c.serve("s3")
	c.must("add", "s", "a", "b", "c")
	c.must("ledger", "append", "--ordered", "l", "a")
	c.must("keygen", "--home", c.path("stranger"))
	c.must("join", c.address("s1"), "--home", c.path("stranger"))
	for _, sample := range []string{
		`bdso_ready 1`, `bdso_records_added_total 3`, `bdso_entries_appended_total\{kind="ordered"\} 1`,
		`bdso_request_seconds_count [1-9]`,
		`bdso_peer_up\{peer="s4"\} 0`, `bdso_peer_up\{peer="s2"\} 1`, `bdso_peer_lag_batches\{peer="s4"\} [1-9]`,
		`bdso_disk_free_bytes [1-9]`, `bdso_disk_used_bytes [1-9]`,
	} {
		c.awaitPage("s1", "/metrics", http.StatusOK, "^"+sample)
	}
	c.must("health", "--home", c.path("s1"))
	c.spawn("s4", "swarm", "--dir", string(c.dir), "--only", "s4", "--byzantine", "s4=flood")
	eventually(t, "a refusal to be counted", func() bool {
		c.run("get", "s", "--home", c.path("stranger"))
		_, body := c.fetch("s1", "/metrics")
		return !strings.Contains(body, `bdso_refusals_total{reason="denied"} 0`)
	})

	// Every metric that the alert rules and the docs name exists, and the docs name them all.
	_, page := c.fetch("s1", "/metrics")
	docs, err := os.ReadFile("../../docs/operations.md")
	check(t, err)
	alerts, err := os.ReadFile("../../configs/alerts.yml")
	check(t, err)
	for _, name := range regexp.MustCompile(`bdso_\w+`).FindAllString(string(docs)+string(alerts), -1) {
		if !strings.Contains(page, name) {
			t.Errorf("there is no metric %s", name)
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (bdso_\w+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(string(docs), match[1]) {
			t.Errorf("%s is not documented", match[1])
		}
	}
}

func TestAMemberThatMovesIsFoundWithNoFileEdited(t *testing.T) {
	t.Parallel()
	for _, gossip := range []string{"--no-gossip=false", "--no-gossip"} {
		t.Run(gossip, func(t *testing.T) {
			c := startCluster(t, 4, gossip)
			c.must("add", "s", "before")
			// Each in turn moves to another address and transport, until none is where the file says.
			for i, name := range c.names {
				listen := []string{"/ip4/127.0.0.2/tcp/%d", "/ip4/127.0.0.1/udp/%d/quic-v1"}[i%2]
				c.terminate(name)
				c.spawn(name, "serve", "--home", c.path(name), "--listen", fmt.Sprintf(listen, c.port+50+i))
				eventually(t, "the client to find "+name, func() bool {
					return strings.Count(c.run("status").stdout, " ms ") == 4
				})
			}
			c.kill("s1")
			c.must("add", "s", "after")
			c.spawn("s1", "serve", "--home", c.path("s1"), "--listen", fmt.Sprintf("/ip4/127.0.0.3/tcp/%d", c.port+60))
			c.kill("s2")
			c.expectSet("s", []string{"before", "after"})
		})
	}
}

func TestABackupTakenUnderLoadRestoresCatchesUpAndPassesCheck(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	c.must("ledger", "append", "own", "one")
	c.must("ledger", "append", "--ordered", "shared", "one")
	path, lines := c.writeLines("import", 150_000)
	add := c.command("add", "s", "--lines", path, "--quiet")
	check(t, add.Start())
	eventually(t, "the import to begin", func() bool { return c.holds("s1", "s") > 1000 })
	c.must("backup", c.path("backup"), "--home", c.path("s1"))
	check(t, add.Wait())
	c.must("ledger", "append", "--ordered", "shared", "two")

	c.kill("s1")
	home := c.path("rebuilt")
	restore := func(file string, want exitCode, text string) {
		t.Helper()
		if r := c.run("restore", file, "--home", home); r.code != want || !strings.Contains(r.stderr, text) {
			t.Fatalf("restore: exit %d: %s", r.code, r.stderr)
		}
	}
	restore(c.path("backup"), exitLocal, "no private key")
	c.must("keygen", "--home", home)
	restore(c.path("backup"), exitLocal, "the backup belongs to another server")
	check(t, os.Rename(c.dir.Home("s1").KeyPath(), filepath.Join(home, "identity.key")))
	backup, err := os.ReadFile(c.path("backup"))
	check(t, err)
	restore(c.writeFile("short", backup[:len(backup)-1]), exitLocal, "damaged or cut short")
	backup[len(backup)/2] ^= 1
	restore(c.writeFile("flipped", backup), exitLocal, "damaged or cut short")
	restore(c.writeFile("newer", []byte("bdso backup 2\n")), exitLocal, "newer")
	restore(c.path("backup"), exitDone, "")
	restore(c.path("backup"), exitLocal, "is not empty")
	t.Log(c.must("check", "--home", home))

	c.spawn("s1", "serve", "--home", home)
	c.awaitRecovered("s1")
	c.kill("s2") // Now nothing can do without the restored server.
	c.expectSet("s", lines)
	c.must("add", "s", "after")
	c.must("ledger", "append", "--ordered", "shared", "three")
	if report := c.must("check", "--home", home); !strings.Contains(report,
		"150001 records in sets, 4 ledger entries") {
		t.Errorf("check says %s", report)
	}
}

func TestAFlippedByteAnywhereInTheStoreIsReported(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	path, _ := c.writeLines("import", 130_000)
	c.must("add", "s", "--lines", path, "--quiet")
	c.awaitHolds("s1", "s", 130_000)
	c.terminate("s1")
	c.serve("s1") // A start turns the write-ahead logs into tables.
	c.must("ledger", "append", "--ordered", "l", "x")
	c.must("add", "later", "x")
	c.awaitHolds("s1", "later", 1)
	c.terminate("s1")
	kinds := map[string]bool{}
	check(t, filepath.WalkDir(c.dir.Home("s1").DataPath(), func(path string, entry fs.DirEntry, err error) error {
		data, _ := os.ReadFile(path)
		if err != nil || len(data) == 0 {
			return err
		}
		kinds[strings.Trim(entry.Name(), "0123456789-")] = true
		for _, at := range []int{0, len(data) / 2, len(data) - 1} {
			data[at] ^= 0x10
			check(t, os.WriteFile(path, data, 0o600))
			if r := c.run("check", "--home", c.path("s1")); r.code != exitNo ||
				!strings.Contains(r.stderr, "is damaged") {
				t.Errorf("byte %d of %s: exit %d: %s", at, path, r.code, r.stderr)
			}
			data[at] ^= 0x10
		}
		return os.WriteFile(path, data, 0o600)
	}))
	c.must("check", "--home", c.path("s1"))
	if !kinds[".sst"] || !kinds[".log"] || !kinds["MANIFEST"] || !kinds["REQUESTS"] || !kinds["INDEX"] {
		t.Fatalf("the store had only %v", kinds)
	}

	// The log of requests has no checksums of its own, and its damage must not reach a backup.
	requests := filepath.Join(c.dir.Home("s1").DataPath(), "REQUESTS")
	flipMiddle(t, requests)
	if r := c.run("backup", c.path("backup"), "--home", c.path("s1")); r.code == exitDone ||
		!strings.Contains(r.stderr, "is damaged") {
		t.Errorf("backup: exit %d: %s", r.code, r.stderr)
	}
	flipMiddle(t, requests)

	// A server that comes upon damage stops, and its readers get the right answer from the others.
	for _, pattern := range []string{"REQUESTS", "INDEX-*"} {
		files, _ := filepath.Glob(filepath.Join(c.dir.Home("s1").DataPath(), pattern))
		flipMiddle(t, files...)
		check(t, os.Truncate(c.path("s1.log"), 0))
		c.serve("s1")
		eventually(t, "the server to report damage to "+pattern, func() bool {
			if got := len(splitLines(c.must("get", "s"))); got != 130_000 {
				t.Fatalf("get printed %d records", got)
			}
			log, _ := os.ReadFile(c.path("s1.log"))
			return strings.Contains(string(log), "is damaged")
		})
		c.kill("s1")
		if pattern == "REQUESTS" {
			flipMiddle(t, files...)
		}
	}
}

// flipMiddle damages the middle half of some files, or undoes that.
func flipMiddle(t *testing.T, paths ...string) {
	for _, path := range paths {
		data, err := os.ReadFile(path)
		check(t, err)
		for i := len(data) / 4; i < len(data)*3/4; i += 1000 {
			data[i] ^= 1
		}
		check(t, os.WriteFile(path, data, 0o600))
	}
}
