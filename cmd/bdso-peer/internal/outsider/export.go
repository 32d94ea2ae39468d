package outsider

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
)

type chain struct {
	length uint64
	hash   [sha256.Size]byte
}

func (c *chain) add(data []byte) {
	c.length++
	value := sha256.Sum256(data)
	message := binary.BigEndian.AppendUint64([]byte("bdso/1/entry\x00"), c.length)
	c.hash = sha256.Sum256(append(append(message, c.hash[:]...), value[:]...))
}

// IDOf returns a record's ID.
func IDOf(record []byte) string {
	hash := sha256.Sum256(record)
	text := base32.StdEncoding.EncodeToString(append([]byte{0x01, 0x55, 0x12, 0x20}, hash[:]...))
	return "b" + strings.ToLower(strings.TrimRight(text, "="))
}

// Export checks an export. It returns the seal's claim, or for a local export, which proves nothing, "end COUNT HASH".
func (c Cluster) Export(file []byte) (claim string, _ error) {
	lines := bytes.FieldsFunc(file, func(r rune) bool { return r == '\n' || r == '\r' })
	if len(lines) < 2 {
		return "", errors.New("it is cut short")
	}
	tally, err := tallyOf(lines[1 : len(lines)-1])
	if err != nil {
		return "", err
	}
	first := parse(lines[0])
	first.need(take[int](first, "version") == 2 && take[string](first, "kind") == "export", "it is no export")
	first.need(take[string](first, "cluster") == c.id, "it is of another cluster")
	if take[string](first, "server") != "" {
		end := parse(lines[len(lines)-1])
		kind := take[string](end, "kind")
		claim = fmt.Sprintf("%s %d %s", kind, take[uint64](end, "count"), take[string](end, "hash"))
		end.need(claim == "end "+tally, "the last line does not fit the others")
		return claim, errors.Join(first.done(), end.done())
	}
	claim, err = c.signedClaim(lines[len(lines)-1])
	first.need(strings.HasPrefix(claim, "seal "+tally+" "), "the seal does not fit the lines")
	return claim, errors.Join(first.done(), err)
}

// tallyOf returns "COUNT HASH".
func tallyOf(lines [][]byte) (string, error) {
	var parts, records chain
	var part string
	endPart := func() {
		if records.length > 0 {
			parts.add(fmt.Appendf(nil, "%s %x", part, records.hash))
		}
		records = chain{}
	}
	for _, text := range lines {
		line := parse(text)
		kind := take[string](line, "kind")
		name := take[string](line, "name")
		line.need(!strings.Contains(kind+name, " "), "a field has a space")
		if kind == "ledger" {
			name += " " + take[string](line, "owner")
		}
		if part != kind+" "+name {
			endPart()
			part = kind + " " + name
		}
		record := recordIn(line)
		records.add(record)
		line.need(take[string](line, "id") == IDOf(record), "a record does not match its ID")
		line.need(kind == "set" || take[uint64](line, "index") == records.length, "an index is wrong")
		if err := line.done(); err != nil {
			return "", err
		}
	}
	endPart()
	return fmt.Sprintf("%d %x", len(lines), parts.hash), nil
}

func recordIn(line *object) []byte {
	if text := take[*string](line, "text"); text != nil {
		return []byte(*text)
	}
	record := take[[]byte](line, "base64")
	line.need(record != nil, "a line has no record")
	return record
}
