// Package outsider checks evidence by docs/receipts.md alone, with only the standard library. It is for tests, which
// thereby show that the page is enough.
package outsider

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Cluster is what evidence is checked against.
type Cluster struct {
	// Strict counts no signature by a key that has been marked as stolen.
	Strict bool
	id     string
	epochs []epoch
}

var setting = regexp.MustCompile(`(?m)^\s*(version|nonce|f|epoch|lineage|id) = ["']?([\w+/=]+)`)

// ParseCluster reads a cluster.toml that bdso has written.
func ParseCluster(text string) (Cluster, error) {
	text, _, _ = strings.Cut(text, "[[former]]")
	values := map[string]string{}
	var keys [][]byte
	for _, match := range setting.FindAllStringSubmatch(text, -1) {
		values[match[1]] = match[2]
		if match[1] == "id" {
			keys = append(keys, keyOf(match[2]))
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	f, _ := strconv.Atoi(values["f"])
	if values["version"] == "1" {
		nonce, _ := hex.DecodeString(values["nonce"])
		first, err := firstEpoch(slices.Concat(nonce, []byte{byte(f), byte(len(keys))}, slices.Concat(keys...)))
		return Cluster{id: hex.EncodeToString(first.domain), epochs: []epoch{first}}, err
	}
	lineage, err := base64.StdEncoding.DecodeString(values["lineage"])
	if err != nil || values["version"] != "2" {
		return Cluster{}, errors.New("it has an unknown version, or a lineage that is not base64")
	}
	epochs, err := followLineage(lineage)
	if err != nil {
		return Cluster{}, err
	}
	last := epochs[len(epochs)-1]
	hasItsMembers := f == last.f && slices.EqualFunc(keys, last.keys, bytes.Equal)
	if values["epoch"] != strconv.Itoa(len(epochs)-1) || !hasItsMembers {
		return Cluster{}, errors.New("it does not fit its lineage")
	}
	return Cluster{id: hex.EncodeToString(epochs[0].domain), epochs: epochs}, nil
}

func holds(keys [][]byte, key []byte) bool {
	return slices.ContainsFunc(keys, func(each []byte) bool { return bytes.Equal(each, key) })
}

func (c Cluster) isStolen(key []byte) bool {
	return slices.ContainsFunc(c.epochs, func(e epoch) bool { return holds(e.stolen, key) })
}

func keyOf(peerID string) []byte {
	const digits = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
	number := new(big.Int)
	for _, digit := range peerID {
		number.Mul(number, big.NewInt(58))
		number.Add(number, big.NewInt(int64(strings.IndexRune(digits, digit))))
	}
	return bytes.TrimPrefix(number.Bytes(), []byte{0x24, 0x08, 0x01, 0x12, 0x20}) // A number has no leading zero.
}
