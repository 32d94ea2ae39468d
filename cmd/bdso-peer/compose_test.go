package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bdso-project/bdso/node/swarm"
)

// A composition is the compose file's swarm, under a project name and ports of its own.
type composition struct {
	t       *testing.T
	project string
	compose []string
	port    int
}

func skipWithoutDocker(t *testing.T) {
	reason := ""
	if exec.Command("docker", "info").Run() != nil {
		reason = "Docker is not available"
	} else if os.Getenv("BDSO_TEST_DOCKER") == "" {
		reason = "run .ci/containers for it"
	}
	if reason == "" {
		return
	}
	if os.Getenv("BDSO_TEST_DOCKER") != "" {
		t.Fatal(reason)
	}
	// go test shows a skip only with -v, so a terminal is told directly.
	if terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
		_, _ = fmt.Fprintln(terminal, "note: the container test was skipped:", reason)
		_ = terminal.Close()
	}
	t.Skip("the container test was skipped: " + reason)
}

func (c *composition) try(command ...string) (string, error) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = "../.."
	cmd.Env = append(os.Environ(), "COMPOSE_PROJECT_NAME="+c.project, fmt.Sprint("BDSO_PORTS=", c.port/100),
		fmt.Sprint("BDSO_HTTP_PORTS=", c.port/100+1))
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%v: %w\n%s%s", command, err, out, stderr.String())
	}
	return strings.TrimSpace(string(out)), err
}

func (c *composition) must(command ...string) string {
	c.t.Helper()
	out, err := c.try(command...)
	check(c.t, err)
	return out
}

func (c *composition) do(args ...string) string { return c.must(slices.Concat(c.compose, args)...) }

// in runs bdso-peer in a server's container.
func (c *composition) in(server string, args ...string) string {
	return c.do(append([]string{"exec", "-T", server, "bdso-peer"}, args...)...)
}

func (c *composition) inspect(server, format string) string {
	return c.must("docker", "inspect", "--format", format, c.do("ps", "-q", server))
}

func (c *composition) awaitHealthy(servers ...string) {
	for _, server := range servers {
		eventually(c.t, server+" to be healthy", func() bool {
			return c.inspect(server, "{{.State.Health.Status}}") == "healthy"
		})
	}
}

func TestTheComposeSwarmKeepsEveryRecord(t *testing.T) {
	t.Parallel()
	skipWithoutDocker(t)
	port, release, err := swarm.ReservePorts()
	check(t, err)
	defer release()
	c := &composition{t: t, project: fmt.Sprint("bdsotest", port), compose: []string{"docker", "compose"}, port: port}
	if _, err := c.try("docker", "compose", "version"); err != nil {
		c.compose = []string{"docker-compose"}
	}
	defer c.do("down", "--volumes", "--rmi", "local")
	all := []string{"s1", "s2", "s3", "s4"}
	network := c.project + "_default"
	addressOf := "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
	c.do("up", "--detach")
	c.awaitHealthy(all...)
	if user, ports := c.inspect("s1", "{{.Config.User}}"), c.must("docker", "port",
		c.do("ps", "-q", "s1")); user != "65532:65532" || strings.Count(ports, "127.0.0.1:") != 2 {
		t.Errorf("s1 runs as %q, with the ports %q", user, ports)
	}
	var added []string
	add := func(server, text string) {
		added = append(added, text)
		c.in(server, "add", "notes", text)
	}
	add("s1", "from a container")
	c.in("s1", "demo") // It needs a temporary directory.
	host := &cluster{t: t, dir: swarm.Dir(t.TempDir())}
	host.must("join", fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", port+1, c.in("s1", "id")))
	host.must("add", "notes", "from the host")
	added = append(added, "from the host")

	t.Log("many clients at one address")
	added = append(added, c.crowd(network)...)

	t.Log("s4 is cut off, and healed; s3 is killed")
	s4 := c.do("ps", "-q", "s4")
	c.must("docker", "network", "disconnect", network, s4)
	add("s1", "while s4 is cut off")
	c.must("docker", "network", "connect", "--alias", "s4", network, s4)
	c.do("kill", "s3")
	add("s4", "while s3 is dead")
	c.do("up", "--detach", "s3")

	t.Log("s2 is made again, at another address")
	c.awaitHealthy("s3")
	before := c.inspect("s2", addressOf)
	image := c.inspect("s2", "{{.Image}}")
	c.do("rm", "--stop", "--force", "s2")
	squatter := c.must("docker", "run", "--detach", "--rm", "--network", network, "--no-healthcheck", image, "swarm",
		"--servers", "1")
	c.do("up", "--detach", "s2")
	after := c.inspect("s2", addressOf)
	c.must("docker", "rm", "--force", squatter)
	if after == before {
		t.Fatalf("s2 is still at %s", before)
	}
	c.do("stop", "s1")
	add("s3", "needs s2")

	t.Log("down, and up")
	c.do("down")
	c.do("up", "--detach")
	c.awaitHealthy(all...)
	host.expectSet("notes", added)
	for _, server := range all {
		eventually(t, server+" to hold every record", func() bool {
			return strings.Contains(c.in(server, "check"), fmt.Sprint(" ", len(added), " records"))
		})
	}
}

// crowd runs 50 clients at once, and then 200 in a row, all in one container that is not a server.
func (c *composition) crowd(network string) (added []string) {
	box := c.must("docker", "run", "--detach", "--rm", "--network", network, "--no-healthcheck",
		c.inspect("s1", "{{.Image}}"), "swarm", "--servers", "1")
	defer c.must("docker", "rm", "--force", box)
	peer := []string{"docker", "exec", box, "bdso-peer", "--home", "/home/bdso/user"}
	c.must(append(peer, "join", fmt.Sprintf("/dns4/s1/tcp/%d/p2p/%s", c.port+1, c.in("s1", "id")))...)
	var clients sync.WaitGroup
	for i := range 50 {
		added = append(added, fmt.Sprint("client ", i))
		clients.Go(func() {
			if _, err := c.try(slices.Concat(peer, []string{"add", "notes", fmt.Sprint("client ", i)})...); err != nil {
				c.t.Error(err)
			}
		})
	}
	clients.Wait()
	for i := range 200 {
		c.must(slices.Concat(peer, []string{"has", "notes", added[i%50], "--timeout", "4s"})...)
	}
	return added
}
