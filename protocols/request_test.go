package protocols_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
)

func TestARequestIsExactlyAsLongAsItsRecords(t *testing.T) {
	data := fixture.NewCluster(4).Request(protocols.Header{Kind: protocols.KindAdd, Name: "s"},
		"record").Request().Bytes
	fixture.Refused(t, "a shorter one")(protocols.ParseRequest(slices.Clip(data[:len(data)-1])))
	fixture.Refused(t, "a longer one")(protocols.ParseRequest(append(data, 0)))
}

func TestABadSignatureAmongManyFailsAlone(t *testing.T) {
	four := fixture.NewCluster(4)
	var encoded [][]byte
	for i := range 5 {
		r := four.Request(protocols.Header{Kind: protocols.KindAdd, Name: "s"}, fmt.Sprint(i))
		encoded = append(encoded, r.Request().Bytes)
	}
	encoded[2][0] ^= 1
	verified, errs := protocols.VerifyRequests(four.ID(), encoded)
	for i, err := range errs {
		isBad := i == 2
		fixture.Expect(t, (err != nil) == isBad && (verified[i].Request() == nil) == isBad, fmt.Sprint(i, ": ", err))
	}
}
