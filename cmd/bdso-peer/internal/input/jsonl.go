package input

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols"
)

// maxJSONLine has room for a record of which every byte is escaped, and for the other fields.
const maxJSONLine = 8 * protocols.MaxRecordSize

// A jsonRecord is what matters of a line that `get --json` prints.
type jsonRecord struct {
	ID     *protocols.RecordID `json:"id"`
	Size   *int                `json:"size"`
	Text   *string             `json:"text"`
	Base64 *[]byte             `json:"base64"`
}

// parseJSONRecord refuses a key that is given twice in any case, and text that would have to be changed.
func parseJSONRecord(line []byte) (record []byte, _ error) {
	var r jsonRecord
	if err := json.Unmarshal(line, &r, json.MatchCaseInsensitiveNames(true)); err != nil {
		return nil, fmt.Errorf("it is not a record as `get --json` prints one: %.200s", err.Error())
	}
	switch {
	case (r.Text == nil) == (r.Base64 == nil):
		return nil, errors.New("it needs exactly one of text and base64")
	case r.Text != nil:
		record = []byte(*r.Text)
	default:
		record = *r.Base64
	}
	if r.ID != nil && *r.ID != protocols.IDOf(record) || r.Size != nil && *r.Size != len(record) {
		return nil, errors.New("its record does not match its id or size; to add a changed one, leave those out")
	}
	return record, protocols.CheckRecordSize(len(record))
}

func eachJSONRecord(path string, yield func([]byte) bool) (more bool, err error) {
	file, name, closeFile, err := Open(path)
	if err != nil {
		return false, err
	}
	defer closeFile()
	for line, err := range configs.Lines(file, "", maxJSONLine) {
		if err != nil {
			return false, fmt.Errorf("%s: %w", name, err)
		}
		text := bytes.TrimSpace(bytes.TrimLeft(line.Text, "\ufeff"))
		if len(text) == 0 {
			continue
		}
		record, err := parseJSONRecord(text)
		if err != nil {
			return false, fmt.Errorf("%s: line %d: %w", name, line.Number, err)
		}
		if !yield(record) {
			return false, nil
		}
	}
	return true, nil
}
