package outsider

import (
	"cmp"
	"crypto/ed25519"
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
	number := take[uint64](r, "epoch")
	if number >= uint64(len(c.epochs)) {
		return "", errors.New("it is of a later epoch than the cluster's file")
	}
	e := c.epochs[number]
	kind := take[string](r, "kind")
	claim := kind + " " + claimFields(r, kind)
	isDated := kind == "absent" || kind == "seal"
	isTimed := isDated || kind != "deal" && r.fields["stored_by"] != nil
	r.need(version == 1 && !isTimed && number == 0 || version == 2 && (isTimed || number > 0), "the version is wrong")
	r.need(take[string](r, "cluster") == c.id, "it is of another cluster")

	var times []string
	var named [][]string
	var keys [][]byte
	for _, text := range take[[]json.RawMessage](r, "signatures") {
		s := parse(text)
		purpose, words := "receipt", []string{claim}
		if isTimed {
			purpose = "evidence"
			words = append(words, take[string](s, "time"))
			if !isDated {
				words = append(words, take[[]string](s, "authors")...)
			}
			times = append(times, words[1])
			named = append(named, words[2:])
			s.need(len(words[2:]) <= 16, "it names too many authors")
		}
		key := keyOf(take[string](s, "server"))
		message := "bdso/1/" + purpose + "\x00" + string(e.domain) + strings.Join(words, " ")
		isGood := holds(e.keys, key) && ed25519.Verify(key, []byte(message), take[[]byte](s, "signature"))
		r.need(isGood && !holds(keys, key) && s.done() == nil, "a signature is wrong")
		keys = append(keys, key)
	}
	r.need(len(keys) > e.f, "too few have signed")
	sound := len(slices.DeleteFunc(keys, c.isStolen))
	r.need(sound > e.f || sound > 0 && !c.Strict, "too many of its signers' keys are stolen")

	slices.Sort(times)
	switch {
	case r.err != nil || !isTimed:
	case isDated:
		r.need(take[string](r, "as_of") == times[len(times)-1-e.f], "as_of does not follow")
	default:
		r.need(take[string](r, "stored_by") == times[e.f], "stored_by does not follow")
		r.need(slices.Equal(take[[]string](r, "authors"), e.vouched(named)), "authors does not follow")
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

func (e epoch) vouched(named [][]string) (authors []string) {
	for _, author := range slices.Concat(named...) {
		count := 0
		for _, list := range named {
			if slices.Contains(list, author) {
				count++
			}
		}
		if count > e.f && !slices.Contains(authors, author) {
			authors = append(authors, author)
		}
	}
	return authors
}
