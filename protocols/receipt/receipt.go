// Package receipt holds receipts: the signatures of f+1 servers, and so of a correct one,
// that something is stored. Anyone who has the cluster's file can check one, with no network.
package receipt

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A receipt has the first version of the format unless it needs more, so that every release can check it.
const (
	firstVersion = 1
	// Version is the latest. It adds epochs, times and authors, and the kinds that need them.
	Version = 2
)

// A Receipt is a claim and the servers' signatures on it. Its JSON form is the file format.
type Receipt struct {
	Version int                `json:"version"`
	Cluster identity.ClusterID `json:"cluster"`
	// Epoch is that of the signers.
	Epoch identity.Epoch `json:"epoch,omitzero"`
	Claim
	// The next three sum up what the signers say. Authors are the keys that f+1 of them name.
	Authors []identity.PublicKey `json:"authors,omitempty"`
	// StoredBy is a time by which the record was stored, if the receipt has details.
	StoredBy protocols.Time `json:"stored_by,omitzero"`
	// AsOf is the time at which a record was absent, or an export complete.
	AsOf       protocols.Time `json:"as_of,omitzero"`
	Signatures []Signature    `json:"signatures"`
}

// A Signature is one server's.
type Signature struct {
	Server identity.PublicKey `json:"server"`
	// Time and Authors are what the server says besides the claim, if the receipt has a time.
	Time      protocols.Time       `json:"time,omitzero"`
	Authors   []identity.PublicKey `json:"authors,omitempty"`
	Signature []byte               `json:"signature"`
}

// ErrNewer marks a receipt of a later version than this package knows.
var ErrNewer = errors.New("the receipt is of a newer version than this program's: upgrade bdso-peer")

// maxCommas bounds a receipt's fields and signatures before they are decoded: three bytes, "{},", would
// take hundreds. A signature has four fields, and only a list has a comma in its value.
const maxCommas = (4+2*MaxAuthors)*identity.MaxMembers + 16

// Parse reads one receipt. It refuses unknown and repeated fields, which nobody signed and
// which a reader might take for part of it.
func Parse(text []byte) (*Receipt, error) {
	var head struct{ Version int }
	if json.Unmarshal(text, &head) == nil && head.Version > Version {
		return nil, ErrNewer
	}
	if bytes.Count(text, []byte(",")) > maxCommas {
		return nil, errors.New("it has too many fields")
	}
	r := new(Receipt)
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(r); err != nil {
		return nil, errors.New(protocols.Printable(err.Error()))
	}
	// Repeating a field, in any spelling, makes the text longer than its own value.
	var compact bytes.Buffer
	if again, _ := json.Marshal(r); json.Compact(&compact, text) != nil ||
		bytes.Count(compact.Bytes(), []byte(`":`)) > bytes.Count(again, []byte(`":`)) {
		return nil, errors.New("it repeats a field, or has one that is empty")
	}
	return r, nil
}

// ErrLaterEpoch marks a receipt that cannot be checked with so old a file of its cluster.
var ErrLaterEpoch = errors.New("it is from a later epoch than the cluster's file knows of: " +
	"`bdso-peer cluster update` brings that up to date")

// Verify checks the receipt against a cluster's committee, of its epoch or a later one. Every signature must be good,
// and from a different member. Some signer's key must not have been marked as stolen since.
func (r *Receipt) Verify(latest *identity.Committee) error {
	if err := r.verify(latest); err != nil {
		return err
	}
	if len(r.unstolen(latest)) == 0 {
		return errors.New("the keys of all its signers have been marked as stolen")
	}
	return nil
}

// Strict returns what is left of a verified receipt without the signers whose keys have been marked as stolen.
func (r *Receipt) Strict(latest *identity.Committee) (*Receipt, error) {
	committee := latest.At(r.Epoch)
	left := r.unstolen(latest)
	if len(left) < committee.OneCorrect() {
		const format = "it needs %d signatures by keys that are not stolen, and has %d"
		return nil, fmt.Errorf(format, committee.OneCorrect(), len(left))
	}
	return Assemble(committee, r.Claim, left), nil
}

func (r *Receipt) unstolen(latest *identity.Committee) []Signature {
	return slices.DeleteFunc(slices.Clone(r.Signatures), func(s Signature) bool { return latest.IsStolen(s.Server) })
}

func (r *Receipt) verify(committee *identity.Committee) error {
	switch {
	case r.Version > Version:
		return ErrNewer
	case r.Version < firstVersion:
		return fmt.Errorf("there is no version %d", r.Version)
	case r.Cluster != committee.ID():
		return fmt.Errorf("it is from cluster %s, and not %s", r.Cluster, committee.ID())
	case r.Epoch > committee.Epoch():
		return ErrLaterEpoch
	}
	committee = committee.At(r.Epoch)
	if err := r.check(); err != nil {
		return err
	}
	var signers identity.MemberSet
	for _, s := range r.Signatures {
		member, isMember := committee.Member(s.Server)
		switch {
		case !isMember:
			return fmt.Errorf("its signer %s is not a member", s.Server)
		case signers.Has(member):
			return fmt.Errorf("it has two signatures of %s", s.Server)
		case !s.valid(committee.Domain(), r.Claim):
			return fmt.Errorf("the signature of %s does not match what the receipt says", s.Server)
		}
		signers = signers.With(member)
	}
	if signers.Len() < committee.OneCorrect() {
		return fmt.Errorf("it needs %d servers' signatures, and has %d", committee.OneCorrect(), signers.Len())
	}
	return r.checkSummary(committee)
}

// checkSummary refuses a field that does not follow from the signatures.
func (r *Receipt) checkSummary(committee *identity.Committee) error {
	isTimed := r.Signatures[0].Time != 0
	misfits := func(s Signature) bool {
		return (s.Time != 0) != isTimed || len(s.Authors) > 0 && (!isTimed || r.Kind.isDated())
	}
	if slices.ContainsFunc(r.Signatures, misfits) || r.Kind.isDated() && !isTimed || r.Kind == KindDeal && isTimed {
		return errors.New("its signatures do not fit its kind")
	}
	due := Assemble(committee, r.Claim, r.Signatures)
	if r.Version != due.Version || r.StoredBy != due.StoredBy || r.AsOf != due.AsOf ||
		!slices.Equal(r.Authors, due.Authors) {
		return errors.New("its version, time or authors do not follow from its signatures")
	}
	return nil
}

func (s Signature) valid(cluster identity.ClusterID, c Claim) bool {
	purpose, message := s.signed(c)
	return len(s.Signature) == identity.SignatureSize && len(s.Authors) <= MaxAuthors &&
		s.Server.Verify(purpose, cluster, message, identity.Signature(s.Signature))
}
