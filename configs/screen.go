package configs

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Cluster files come from peers, and deals' files from other parties. The checks in this file keep from
// the TOML library what would cost it far more than its size.

// maxItems bounds the items of any file but the access rules. A cluster of 64 has about 400, and so has
// the largest deal. The library takes hundreds of bytes for one, which two bytes of text can make.
const maxItems = 8192

// countItems returns about how many tables, keys and list elements a TOML text has. It counts the
// punctuation that makes them, outside of strings and comments.
func countItems(text []byte) (count int) {
	for len(text) > 0 {
		switch text[0] {
		case '#':
			_, text, _ = bytes.Cut(text, []byte("\n"))
		case '"', '\'':
			text = afterString(text)
		case '[', '{', '=', ',', '.':
			count++
			text = text[1:]
		default:
			text = text[1:]
		}
	}
	return count
}

// afterString returns what follows the TOML string that a text begins with.
func afterString(text []byte) []byte {
	quote := text[:1]
	multiline := len(text) >= 3 && text[1] == text[0] && text[2] == text[0]
	if multiline {
		quote = text[:3]
	}
	for i := len(quote); i < len(text); i++ {
		if text[i] == '\\' && quote[0] == '"' {
			i++
			continue
		}
		if text[i] != quote[0] || !bytes.HasPrefix(text[i:], quote) {
			continue
		}
		rest := text[i+len(quote):]
		if multiline { // It may end in quotes of its own.
			return bytes.TrimLeft(rest, string(quote))
		}
		return rest
	}
	return nil
}

// checkKeys reports the first key of a well-formed text that a file's type has no field for. The
// library's strict mode would copy the whole text for each such key.
func checkKeys(text []byte, file reflect.Type) error {
	var c keyChecker
	c.Reset(text)
	root := keyPath{leadsTo: file}
	table := root
	for c.NextExpression() {
		var err error
		if e := c.Expression(); e.Kind == unstable.KeyValue {
			err = c.check(table, e)
		} else {
			table, err = c.follow(root, e.Key())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type keyChecker struct{ unstable.Parser }

// A keyPath is a key with those of the tables around it.
type keyPath struct {
	names   []string
	leadsTo reflect.Type
}

// check goes through a key and its value, or through a value alone.
func (c *keyChecker) check(at keyPath, node *unstable.Node) error {
	if node.Kind == unstable.KeyValue {
		inner, err := c.follow(at, node.Key())
		if err != nil {
			return err
		}
		return c.check(inner, node.Value())
	}
	for children := node.Children(); children.Next(); {
		if err := c.check(at, children.Node()); err != nil {
			return err
		}
	}
	return nil
}

// follow extends a path by the parts of a dotted key.
func (c *keyChecker) follow(at keyPath, parts unstable.Iterator) (keyPath, error) {
	at.names = slices.Clip(at.names)
	var last unstable.Range
	for parts.Next() {
		name := string(parts.Node().Data)
		at.names = append(at.names, name)
		at.leadsTo = fieldType(at.leadsTo, name)
		last = parts.Node().Raw
	}
	if at.leadsTo == nil {
		return at, fmt.Errorf("line %d: unknown key %.80q", c.Shape(last).Start.Line, strings.Join(at.names, "."))
	}
	return at, nil
}

// fieldType returns the type of a table's field, or nil. Like the library, it ignores the name's case.
func fieldType(table reflect.Type, name string) reflect.Type {
	for table != nil && (table.Kind() == reflect.Pointer || table.Kind() == reflect.Slice) {
		table = table.Elem()
	}
	if table == nil || table.Kind() != reflect.Struct {
		return nil
	}
	name = strings.ToLower(name)
	for i := range table.NumField() {
		field := table.Field(i)
		if key, _, _ := strings.Cut(field.Tag.Get("toml"), ","); key == name {
			return field.Type
		}
	}
	return nil
}
