package client

import (
	"time"
	"unicode/utf8"

	"github.com/bdso-project/bdso/identity"
)

// A Record is one element of a set.
type Record struct {
	ID   ID
	Data []byte
	// Deals lists the legs that brought the record, if the read was made [WithDeals].
	Deals []Provenance
	// Authors are keys that added the record, and StoredBy is a time by which it was stored, if the read was made
	// [WithDetails]. A key that added what was already there is not among them.
	Authors  []identity.PublicKey
	StoredBy time.Time
}

// RecordJSON is a record as the command line prints it. It loses nothing: it has
// Text if the record is valid UTF-8, and Base64 if it is not.
type RecordJSON struct {
	// Index is set for a ledger's entry, and Cursor for a watch's record.
	Index    uint64               `json:"index,omitzero"`
	ID       ID                   `json:"id"`
	Size     int                  `json:"size"`
	Text     *string              `json:"text,omitempty"`
	Base64   []byte               `json:"base64,omitempty"`
	Deals    []Provenance         `json:"deals,omitempty"`
	Authors  []identity.PublicKey `json:"authors,omitempty"`
	StoredBy time.Time            `json:"stored_by,omitzero"`
	Cursor   string               `json:"cursor,omitempty"`
}

// JSON returns the record in the form to encode.
func (r Record) JSON() RecordJSON {
	j := RecordJSON{ID: r.ID, Size: len(r.Data), Deals: r.Deals, Authors: r.Authors, StoredBy: r.StoredBy}
	if utf8.Valid(r.Data) {
		j.Text = new(string(r.Data))
	} else {
		j.Base64 = r.Data
	}
	return j
}

// JSON returns the entry in the form to encode.
func (e Entry) JSON() RecordJSON {
	j := e.Record.JSON()
	j.Index = e.Index
	return j
}

// JSON returns the record and its cursor in the form to encode.
func (a Arrival) JSON() RecordJSON {
	j := a.Record.JSON()
	j.Cursor = a.Cursor()
	return j
}
