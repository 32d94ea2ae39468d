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

// shortestItem is the least that an item of the access rules takes, as in 'a', among names. They may have any number.
const shortestItem = 4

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

// A screening is what is known of a text before the library decodes it, which takes quadratic time in its keys.
type screening struct {
	// version is the text of the version's number, if there is one.
	version string
	// problem is the first key that the file's type has no field for, or that is given twice.
	problem error
}

// screen goes through a text as far as it is well-formed.
func screen(text []byte, file reflect.Type) (s screening) {
	var c keyChecker
	c.Reset(text)
	root := &keyPath{leadsTo: file}
	table := root
	for c.NextExpression() {
		e := c.Expression()
		if table == root && isVersion(e) {
			s.version = string(e.Value().Data)
		}
		switch {
		case s.problem != nil && e.Kind != unstable.KeyValue:
			return s // The version comes before any table.
		case s.problem != nil:
		case e.Kind == unstable.KeyValue:
			s.problem = c.check(table, e)
		default:
			table, s.problem = c.follow(root, e.Key())
			if e.Kind == unstable.ArrayTable {
				clear(table.children) // It begins a new element.
			}
		}
	}
	return s
}

func isVersion(e *unstable.Node) bool {
	if e.Kind != unstable.KeyValue || e.Value().Kind != unstable.Integer {
		return false
	}
	key := e.Key()
	return key.Next() && key.IsLast() && strings.EqualFold(string(key.Node().Data), "version")
}

type keyChecker struct{ unstable.Parser }

// A keyPath is a key with those of the tables around it.
type keyPath struct {
	names   []string
	leadsTo reflect.Type
	// children has the keys that have been given within it, by their names in lower case.
	children map[string]*keyPath
}

// check goes through a key and its value, or through a value alone.
func (c *keyChecker) check(at *keyPath, node *unstable.Node) error {
	if node.Kind == unstable.KeyValue {
		inner, err := c.follow(at, node.Key())
		if err != nil {
			return err
		}
		return c.check(inner, node.Value())
	}
	for children := node.Children(); children.Next(); {
		if node.Kind == unstable.Array {
			clear(at.children)
		}
		if err := c.check(at, children.Node()); err != nil {
			return err
		}
	}
	return nil
}

// follow extends a path by the parts of a dotted key. The library refuses a key that is given twice in one spelling.
// Of two spellings it would take the later, and a reader might take the first.
func (c *keyChecker) follow(at *keyPath, parts unstable.Iterator) (*keyPath, error) {
	for parts.Next() {
		name := string(parts.Node().Data)
		line := func() int { return c.Shape(parts.Node().Raw).Start.Line }
		at = at.child(name)
		if first := at.names[len(at.names)-1]; first != name {
			return at, fmt.Errorf("line %d: the key %.80q is given twice, the second time as %.80q", line(), first,
				name)
		}
		if at.leadsTo == nil {
			return at, fmt.Errorf("line %d: unknown key %.80q", line(), strings.Join(at.names, "."))
		}
	}
	return at, nil
}

func (p *keyPath) child(name string) *keyPath {
	folded := strings.ToLower(name)
	if p.children == nil {
		p.children = map[string]*keyPath{}
	}
	if p.children[folded] == nil {
		p.children[folded] = &keyPath{names: append(slices.Clip(p.names), name), leadsTo: fieldType(p.leadsTo, name)}
	}
	return p.children[folded]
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
