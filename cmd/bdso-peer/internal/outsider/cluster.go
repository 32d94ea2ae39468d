// Package outsider checks evidence by docs/receipts.md alone, with only the standard library. It is for tests, which
// thereby show that the page is enough.
package outsider

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Cluster is what evidence is checked against.
type Cluster struct {
	id   [sha256.Size]byte
	f    int
	keys map[string][]byte
}

var setting = regexp.MustCompile(`(?m)^\s*(nonce|f|id) = ["']?(\w+)`)

// ParseCluster reads a cluster.toml that bdso has written.
func ParseCluster(text string) Cluster {
	c := Cluster{keys: map[string][]byte{}}
	var nonce []byte
	var keys [][]byte
	for _, match := range setting.FindAllStringSubmatch(text, -1) {
		switch value := match[2]; match[1] {
		case "nonce":
			nonce, _ = hex.DecodeString(value)
		case "f":
			c.f, _ = strconv.Atoi(value)
		case "id":
			c.keys[value] = keyOf(value)
			keys = append(keys, c.keys[value])
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	sizes := []byte{byte(c.f), byte(len(keys))}
	c.id = sha256.Sum256(slices.Concat([]byte("bdso/1/cluster\x00"), nonce, sizes, slices.Concat(keys...)))
	return c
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
