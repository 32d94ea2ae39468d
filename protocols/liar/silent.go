package liar

import (
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

type silent struct{ *honest }

func (silent) Send([]replica.Frame) []replica.Frame { return nil }
func (silent) Receive() (claimStored, pass bool)    { return false, false }
func (silent) Reply(*pb.Query, *pb.Reply) *pb.Reply { return nil }
