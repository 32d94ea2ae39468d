package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

// A market is a car sale's three clusters, and its two parties. Both have homes in the coordinator.
type market struct {
	*cluster
	deeds, payments *cluster
	ids             map[string]string
}

func (c *cluster) clusterFile() string { return c.dir.Client().ClusterPath() }

// onEach runs a command in each server's home.
func (c *cluster) onEach(args ...string) {
	c.t.Helper()
	for _, name := range c.names {
		c.must(append(args, "--home", c.path(name))...)
	}
}

func openMarket(t *testing.T) *market {
	m := &market{startCluster(t, 4), startCluster(t, 4, "--ordered"), startCluster(t, 7), map[string]string{}}
	for party, target := range map[string]*cluster{"seller": m.deeds, "buyer": m.payments} {
		m.ids[party] = strings.TrimSpace(m.must("keygen", "--home", m.path(party)))
		m.must("join", "--home", m.path(party), m.address("s1"))
		m.onEach("access", "grant", m.ids[party], "deal")
		m.onEach("cluster", "add-target", target.clusterFile())
		target.onEach("access", "grant", m.ids[party], "deal")
		target.onEach("access", "trust", m.clusterFile())
	}
	return m
}

func (c *cluster) address(server string) string {
	id := strings.TrimSpace(c.must("id", "--home", c.path(server)))
	return fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", c.port+slices.Index(c.names, server), id)
}

// sale writes a deal's file, and returns its path.
func (m *market) sale(car string) string {
	m.must("deal", "new", m.path(car), "--label", car, "--home", m.path("seller"),
		"--leg", "me:ordered:deeds@"+m.deeds.clusterFile()+"="+car+" passes to the buyer",
		"--leg", m.ids["buyer"]+":set:payments@"+m.payments.clusterFile()+"=9000 for "+car)
	return m.path(car)
}

func (m *market) as(party string, args ...string) result {
	return m.run(append(args, "--home", m.path(party))...)
}

func (m *market) accept(party, sale string, flags ...string) {
	m.t.Helper()
	m.must(append([]string{"deal", "accept", sale, "--home", m.path(party)}, flags...)...)
}

// expectLanded checks that each target shows a car's record that many times, with its deal and party.
func (m *market) expectLanded(car string, want int) {
	m.t.Helper()
	for party, shown := range map[string]string{
		"seller": m.deeds.must("ledger", "get", "--ordered", "deeds", "--json"),
		"buyer":  m.payments.must("get", "payments", "--json"),
	} {
		count := 0
		for _, r := range decodeLines[client.RecordJSON](m.t, shown) {
			if strings.Contains(*r.Text, car) {
				count += len(r.Deals)
				if len(r.Deals) == 0 || r.Deals[0].Party.String() != m.ids[party] {
					m.t.Fatalf("%s came by %v", *r.Text, r.Deals)
				}
			}
		}
		if count != want {
			m.t.Fatalf("the %s's record for %s has landed %d times, want %d", party, car, count, want)
		}
	}
}

func (m *market) awaitStatus(sale string, code exitCode, text string) {
	m.t.Helper()
	eventually(m.t, "a status with "+text, func() bool {
		r := m.as("seller", "deal", "status", sale)
		return r.code == code && strings.Contains(r.stdout, text)
	})
}

func TestACarSaleAcrossThreeClusters(t *testing.T) {
	t.Parallel()
	m := openMarket(t)

	sale := m.sale("car-1")
	m.accept("seller", sale, "--no-wait")
	m.awaitStatus(sale, exitNo, "waiting for acceptance by "+m.ids["buyer"])
	m.expectLanded("car-1", 0)
	m.accept("buyer", sale, "--receipt", m.path("receipt"))
	m.expectLanded("car-1", 1)
	m.accept("seller", sale)
	m.expectLanded("car-1", 1)
	m.must("verify", m.path("receipt"), "--deal", sale)

	// A right is revoked, and a trust withdrawn, between the two acceptances.
	sale, refused := m.sale("car-2"), m.sale("car-3")
	m.accept("seller", sale, "--no-wait")
	m.onEach("access", "revoke", m.ids["buyer"])
	m.payments.onEach("access", "revoke", m.ids["buyer"])
	m.deeds.onEach("access", "distrust", m.clusterFile())
	if r := m.as("seller", "deal", "accept", refused); r.code != exitRefused ||
		!strings.Contains(r.stderr, "nothing was signed") {
		t.Fatalf("a new deal: exit %d: %s", r.code, r.stderr)
	}
	m.accept("buyer", sale)
	m.expectLanded("car-2", 1)
	m.onEach("access", "grant", m.ids["buyer"], "deal")
	m.payments.onEach("access", "grant", m.ids["buyer"], "deal")
	if r := m.as("seller", "deal", "accept", refused); r.code != exitRefused ||
		!strings.Contains(r.stderr, "does not trust") {
		t.Fatalf("an untrusting target: exit %d: %s", r.code, r.stderr)
	}
	m.deeds.onEach("access", "trust", m.clusterFile(), "deeds")

	// Both targets are down at the match, and then every server of the coordinator is killed.
	sale = m.sale("car-4")
	m.accept("seller", sale, "--no-wait")
	m.deeds.kill(m.deeds.names...)
	m.payments.kill(m.payments.names...)
	m.accept("buyer", sale, "--no-wait")
	m.awaitStatus(sale, exitNo, "connection refused")
	m.kill(m.names...)
	m.payments.serve(m.payments.names...)
	m.serve(m.names...)
	m.awaitStatus(sale, exitNo, "waiting for delivery to deeds.")
	m.deeds.serve(m.deeds.names...)
	m.awaitStatus(sale, exitDone, "is complete")
	m.expectLanded("car-4", 1)
	m.expectLanded("car-3", 0)
	if listed := m.as("buyer", "deal", "list").stdout; strings.Count(listed, "complete") != 3 {
		t.Errorf("the list is %s", listed)
	}
}
