package client

import "unicode/utf8"

// A Record is one element of a set.
type Record struct {
	ID   ID
	Data []byte
}

// RecordJSON is a record as the command line prints it. It loses nothing: it has
// Text if the record is valid UTF-8, and Base64 if it is not.
type RecordJSON struct {
	ID     ID      `json:"id"`
	Size   int     `json:"size"`
	Text   *string `json:"text,omitempty"`
	Base64 []byte  `json:"base64,omitempty"`
}

// JSON returns the record in the form to encode.
func (r Record) JSON() RecordJSON {
	if utf8.Valid(r.Data) {
		return RecordJSON{ID: r.ID, Size: len(r.Data), Text: new(string(r.Data))}
	}
	return RecordJSON{ID: r.ID, Size: len(r.Data), Base64: r.Data}
}
