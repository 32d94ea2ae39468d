package protocols

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/bdso-project/bdso/protocols/pb"
)

// A RefusalCode says why a server will not do something.
type RefusalCode = pb.RefusalCode

// The reasons for a refusal.
const (
	// Invalid means that the call is malformed or wrongly signed.
	Invalid = pb.RefusalCode_REFUSAL_CODE_INVALID
	// Denied means that the server's access rules forbid the call.
	Denied = pb.RefusalCode_REFUSAL_CODE_DENIED
	// Overloaded means that a limit is reached for now. Clients try again.
	Overloaded = pb.RefusalCode_REFUSAL_CODE_OVERLOADED
	// WrongCluster means that the server belongs to another cluster.
	WrongCluster = pb.RefusalCode_REFUSAL_CODE_WRONG_CLUSTER
	// DiskFull means that the server cannot save. Clients try again.
	DiskFull = pb.RefusalCode_REFUSAL_CODE_DISK_FULL
	// Conflict means that a ledger has another entry in that place.
	Conflict = pb.RefusalCode_REFUSAL_CODE_CONFLICT
	// NotYet means that the call rests on something that has not reached this server.
	// Clients try again.
	NotYet = pb.RefusalCode_REFUSAL_CODE_NOT_YET
	// LaterEpoch means that the cluster's members have changed. The server's directory proves it.
	LaterEpoch = pb.RefusalCode_REFUSAL_CODE_LATER_EPOCH
)

// maxDetail is how many characters of a peer's text are kept.
const maxDetail = 300

// A Refusal is one server's "no".
type Refusal struct {
	Code RefusalCode
	// detail is one line of printable text.
	detail string
}

// Refuse returns a refusal with the given detail.
func Refuse(code RefusalCode, detail string) *Refusal {
	return &Refusal{Code: code, detail: Printable(detail)}
}

// Error returns the detail, or the code if there is none.
func (r *Refusal) Error() string {
	if r.detail == "" {
		return fmt.Sprintf("refused with code %d", r.Code)
	}
	return r.detail
}

// Temporary reports whether the same call may succeed later.
func (r *Refusal) Temporary() bool {
	return r.Code == Overloaded || r.Code == DiskFull || r.Code == NotYet || r.Code == LaterEpoch
}

// Reply returns the refusal as it travels.
func (r *Refusal) Reply() *pb.Reply {
	return &pb.Reply{Of: &pb.Reply_Refusal{Refusal: &pb.Refusal{Code: r.Code, Detail: r.detail}}}
}

// RefusalIn returns the refusal in a reply, or nil.
func RefusalIn(reply *pb.Reply) *Refusal {
	if r := reply.GetRefusal(); r != nil {
		return Refuse(r.GetCode(), r.GetDetail())
	}
	return nil
}

// Printable makes a peer's text safe for a terminal or a log: one short line
// with no control characters.
func Printable(text string) string {
	var out strings.Builder
	count := 0
	for _, r := range text {
		count++
		if count > maxDetail {
			return out.String() + "…"
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		out.WriteRune(r)
	}
	return out.String()
}
