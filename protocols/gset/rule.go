// Package gset holds the rules of the grow-only set: when a server stores a
// request, when a client's write is done, and how a client turns the replies of
// servers that may lie into a read. All of them are pure state machines.
package gset

import "github.com/bdso-project/bdso/identity"

// Stored reports whether a request enters the set, given the members whose
// endorsement of it has been delivered. With f+1 of them, a correct server has
// checked the request against its access rules; and since every correct server
// delivers the same endorsements, all of them store it.
func Stored(committee *identity.Committee, endorsers identity.MemberSet) bool {
	return endorsers.Len() >= committee.OneCorrect()
}
