package outsider

import (
	"cmp"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Receipt checks a receipt or a proof of absence, and returns its claim.
func (c Cluster) Receipt(line []byte) (claim string, _ error) {
	claim, err := c.signedClaim(line)
	if strings.HasPrefix(claim, "seal ") {
		return "", errors.New("a seal needs its export")
	}
	return claim, err
}

func (c Cluster) signedClaim(line []byte) (string, error) {
	r := parse(line)
	version := take[int](r, "version")
	kind := take[string](r, "kind")
	claim := kind + " " + claimFields(r, kind)
	isDated := kind == "absent" || kind == "seal"
	r.need(version == 1 && !isDated || version == 2 && kind != "deal", "the version does not fit the kind")
	r.need(take[string](r, "cluster") == hex.EncodeToString(c.id[:]), "it is of another cluster")

	var times []string
	var named [][]string
	hasSigned := map[string]bool{}
	for _, text := range take[[]json.RawMessage](r, "signatures") {
		s := parse(text)
		purpose, words := "receipt", []string{claim}
		if version == 2 {
			purpose = "evidence"
			words = append(words, take[string](s, "time"))
			if !isDated {
				words = append(words, take[[]string](s, "authors")...)
			}
			times = append(times, words[1])
			named = append(named, words[2:])
			s.need(len(words[2:]) <= 16, "it names too many authors")
		}
		server := take[string](s, "server")
		message := "bdso/1/" + purpose + "\x00" + string(c.id[:]) + strings.Join(words, " ")
		key, isMember := c.keys[server]
		isGood := isMember && ed25519.Verify(key, []byte(message), take[[]byte](s, "signature"))
		r.need(isGood && !hasSigned[server] && s.done() == nil, "a signature is wrong")
		hasSigned[server] = true
	}
	r.need(len(hasSigned) > c.f, "too few have signed")

	slices.Sort(times)
	switch {
	case r.err != nil || version == 1:
	case isDated:
		r.need(take[string](r, "as_of") == times[len(times)-1-c.f], "as_of does not follow")
	default:
		r.need(take[string](r, "stored_by") == times[c.f], "stored_by does not follow")
		r.need(slices.Equal(take[[]string](r, "authors"), c.vouched(named)), "authors does not follow")
	}
	return claim, r.done()
}

func claimFields(r *object, kind string) string {
	text := func(name string) string {
		value := take[string](r, name)
		r.need(!strings.Contains(value, " "), name+" has a space")
		return value
	}
	switch kind {
	case "set", "absent":
		return text("name") + " " + text("record")
	case "ledger":
		return fmt.Sprintf("%s %s %d %s", text("name"), text("owner"), take[uint64](r, "index"), text("record"))
	case "ordered":
		return fmt.Sprintf("%s %d %s", text("name"), take[uint64](r, "index"), text("record"))
	case "deal":
		return text("deal")
	}
	r.need(kind == "seal", "the kind is unknown")
	hash := cmp.Or(text("hash"), strings.Repeat("0", 64))
	return fmt.Sprintf("%d %s %t", take[uint64](r, "count"), hash, take[bool](r, "whole"))
}

func (c Cluster) vouched(named [][]string) (authors []string) {
	for _, author := range slices.Concat(named...) {
		count := 0
		for _, list := range named {
			if slices.Contains(list, author) {
				count++
			}
		}
		if count > c.f && !slices.Contains(authors, author) {
			authors = append(authors, author)
		}
	}
	return authors
}
