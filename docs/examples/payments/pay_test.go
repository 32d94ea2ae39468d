package main

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols"
)

func TestAPaymentThatIsRepeatedAfterATimeoutIsMadeOnce(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, err := swarm.Temporary(swarm.Layout{Servers: 4}, swarm.Options{})
	check(err)
	defer func() { check(cluster.Close()) }()
	home := cluster.Dir().Client()
	open := func(timeout time.Duration) bank {
		c, err := client.Open(home, client.WithTimeout(timeout))
		check(err)
		t.Cleanup(func() { _ = c.Close() })
		return bank{c, c.Key()}
	}
	hasty := open(500 * time.Millisecond)
	patient := open(time.Minute)
	pay := []string{"pay", identity.GenerateKey().Public().String(), "70"}

	// One server is down and one takes no writes. So reads work, and an append stays one endorsement short.
	check(cluster.Stop("s3"))
	check(cluster.Stop("s4"))
	check(cluster.Dir().Home("s3").EditAccess(func(a *configs.Access) error {
		payer := configs.Grantee{Key: hasty.issuer}
		a.Revoke(configs.Grants(payer, []protocols.Right{protocols.Write}, configs.AllNames)[0])
		return nil
	}))
	check(cluster.Restart("s3"))
	for deadline, sent := time.Now().Add(time.Minute), false; !sent; {
		err := hasty.transact(t.Context(), home, pay)
		if !errors.Is(err, client.ErrNoQuorum) || time.Now().After(deadline) {
			t.Fatalf("got %v, want the append to time out", err)
		}
		sent = strings.Contains(err.Error(), "no write access") // On a busy machine a read may time out first.
	}
	check(cluster.Restart("s4"))

	// The first of these is the retry, and the second a new payment.
	for _, want := range []int64{-70, -140} {
		check(patient.transact(t.Context(), home, pay))
		own, err := patient.audit(t.Context(), patient.issuer)
		check(err)
		if own.balance != want {
			t.Fatalf("the balance is %d, want %d", own.balance, want)
		}
	}
}
