package main

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols/liar"
)

func TestADoubleSpendFails(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, err := swarm.Temporary(swarm.Layout{Servers: 4, Open: true},
		swarm.Options{Byzantine: map[string]liar.Mode{"s4": liar.Equivocate}})
	check(err)
	defer func() { check(cluster.Close()) }()
	ctx := t.Context()
	issuerKey := identity.GenerateKey()
	open := func(key *identity.Key, options ...client.Option) bank {
		c, err := client.New(cluster.Cluster(), key, options...)
		check(err)
		t.Cleanup(func() { _ = c.Close() })
		return bank{c, issuerKey.Public()}
	}
	issuer := open(issuerKey)
	for _, atOnce := range []bool{false, true} {
		buyerKey := identity.GenerateKey()
		sellers := []bank{open(identity.GenerateKey()), open(identity.GenerateKey())}
		index, err := issuer.write(ctx, entry{To: buyerKey.Public(), Amount: 100})
		check(err)
		buyer := open(buyerKey)
		check(buyer.claim(ctx, source{issuerKey.Public(), index}))

		// Two clients share the buyer's key and no journal, so they may even sign for one index.
		var spending sync.WaitGroup
		for _, seller := range sellers {
			pay := entry{To: seller.client.Key(), Amount: 100}
			if cheat := open(buyerKey, client.WithTimeout(3*time.Second)); atOnce {
				spending.Go(func() { _, _ = cheat.write(ctx, pay) })
			} else if _, err := buyer.write(ctx, pay); !errors.Is(err, errVoid) {
				check(err)
			}
		}
		spending.Wait()

		var received int64
		for _, seller := range sellers {
			for _, index := range []uint64{2, 2, 3} {
				if err := seller.claim(ctx, source{buyerKey.Public(), index}); !errors.Is(err, errVoid) {
					check(err)
				}
			}
			a, err := issuer.audit(ctx, seller.client.Key())
			check(err)
			received += a.balance
		}
		if received > 100 || !atOnce && received != 100 {
			t.Errorf("at once: %v; the sellers received %d of the buyer's 100", atOnce, received)
		}
	}
}
