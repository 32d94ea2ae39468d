package client

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// requestSizes sends a record each millisecond through a pipeline whose writes take a second, and returns how many
// records each request had.
func requestSizes(t *testing.T, p pipeline, records int) (sizes []int) {
	synctest.Test(t, func(t *testing.T) {
		source := make(chan []byte)
		go func() {
			defer close(source)
			for range records {
				source <- []byte("record")
				time.Sleep(time.Millisecond)
			}
		}()
		p.sign = func(records [][]byte) (protocols.VerifiedRequest, error) {
			header := protocols.Header{Kind: protocols.KindAdd, Name: "s"}
			return protocols.SignRequest(identity.KeyFromSeed([32]byte{}), identity.ClusterID{}, header, records)
		}
		p.write = func(*protocols.Request) pendingWrite {
			return func(context.Context) (uint64, error) {
				time.Sleep(time.Second)
				return 0, nil
			}
		}
		p.done = func(r *protocols.Request, _ uint64) error {
			sizes = append(sizes, len(r.IDs))
			return nil
		}
		if err := p.run(t.Context(), source); err != nil {
			t.Fatal(err)
		}
	})
	return sizes
}

func TestAFirstRecordGoesAtOnceAndTheRestWaitForRoom(t *testing.T) {
	if got := requestSizes(t, pipeline{depth: 1, requestBytes: requestBytes}, 50); !slices.Equal(got, []int{1, 49}) {
		t.Errorf("the requests had %v records", got)
	}
}

func TestAPipelineThatFillsGroupsRecordsWhateverTheirTiming(t *testing.T) {
	p := pipeline{depth: 4, requestBytes: 20 * len("record"), fill: true}
	if got := requestSizes(t, p, 50); !slices.Equal(got, []int{20, 20, 10}) {
		t.Errorf("the requests had %v records", got)
	}
}
