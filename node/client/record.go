package client

import "unicode/utf8"

// A Record is one element of a set.
type Record struct {
	ID   ID
	Data []byte
	// Deals lists the legs that brought the record, if the read was made [WithDeals].
	Deals []Provenance
}

// RecordJSON is a record as the command line prints it. It loses nothing: it has
// Text if the record is valid UTF-8, and Base64 if it is not.
type RecordJSON struct {
	// Index is set for a ledger's entry, and Cursor for a watch's record.
	Index  uint64       `json:"index,omitzero"`
	ID     ID           `json:"id"`
	Size   int          `json:"size"`
	Text   *string      `json:"text,omitempty"`
	Base64 []byte       `json:"base64,omitempty"`
	Deals  []Provenance `json:"deals,omitempty"`
	Cursor string       `json:"cursor,omitempty"`
}

// JSON returns the record in the form to encode.
func (r Record) JSON() RecordJSON {
	if utf8.Valid(r.Data) {
		return RecordJSON{ID: r.ID, Size: len(r.Data), Text: new(string(r.Data)), Deals: r.Deals}
	}
	return RecordJSON{ID: r.ID, Size: len(r.Data), Base64: r.Data, Deals: r.Deals}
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
