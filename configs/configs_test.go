package configs

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/multiformats/go-multiaddr"
	"golang.org/x/text/encoding/unicode"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

func sampleCluster(t testing.TB) *Cluster {
	t.Helper()
	servers := make([]Server, 4)
	for i := range servers {
		servers[i] = Server{
			Key:       identity.KeyFromSeed([32]byte{byte(i)}).Public(),
			Addresses: []multiaddr.Multiaddr{multiaddr.StringCast("/dns4/example.org/tcp/7401")},
		}
	}
	c, err := NewCluster(servers, 1)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// savedForms returns a text as editors and shells save it.
func savedForms(text string) map[string]string {
	utf16 := func(order unicode.Endianness, text string) string {
		encoded, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
		return encoded
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"clean": text, "byte-order mark": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE": utf16(unicode.LittleEndian, crlf), "UTF-16BE": utf16(unicode.BigEndian, text),
		"blank lines":      "\n" + strings.ReplaceAll(text, "\n", "\n\n"),
		"no final newline": strings.TrimSuffix(text, "\n"),
	}
}

func readLines(text, encoding string, limit int) (lines []string, _ error) {
	for line, err := range Lines(iotest.OneByteReader(strings.NewReader(text)), encoding, limit) {
		if err != nil {
			return lines, err
		}
		if len(line.Text) > 0 {
			lines = append(lines, string(line.Text))
		}
	}
	return lines, nil
}

func TestEverySavedFormGivesTheSameLines(t *testing.T) {
	want := []string{"café", " spaced\t", "𝄞 \ufffd 語", "last"}
	for form, text := range savedForms(strings.Join(want, "\n") + "\n") {
		if got, err := readLines(text, "", 100); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v", form, got, err)
		}
	}
}

func TestEverySavedFormGivesTheSameHome(t *testing.T) {
	cluster := sampleCluster(t)
	key := identity.GenerateKey()
	access := new(Access)
	access.Grant(Grants(Grantee{Key: key.Public()}, AllRights(), "a*", "b")...)
	node := Node{Listen: cluster.Servers()[0].Addresses}
	files := map[string][]byte{
		"cluster.toml": cluster.Encode(), "identity.key": []byte(key.Encode() + "\n"), "access.toml": access.Encode(),
		"node.toml": node.Encode(),
	}
	for form := range savedForms("") {
		home := Home(t.TempDir())
		for name, text := range files {
			if err := os.WriteFile(filepath.Join(string(home), name), []byte(savedForms(string(text))[form]),
				0o600); err != nil {
				t.Fatal(err)
			}
		}
		c, clusterErr := home.Cluster()
		k, keyErr := home.Key()
		a, accessErr := home.Access()
		n, nodeErr := home.Node()
		if err := errors.Join(clusterErr, keyErr, accessErr, nodeErr); err != nil {
			t.Fatalf("%s: %v", form, err)
		}
		if c.ID() != cluster.ID() || k.Public() != key.Public() || !bytes.Equal(a.Encode(), access.Encode()) ||
			!bytes.Equal(n.Encode(), node.Encode()) {
			t.Errorf("%s changed the home", form)
		}
	}
}

func TestTextIsNeverGuessedAt(t *testing.T) {
	for _, tc := range []struct{ text, encoding, want string }{
		{"ok\r\ncaf\xe9\r\n", "", "line 2 is not valid text in UTF-8"},
		{"o\x00k\x00", "", "line 1 is not valid text"}, // UTF-16 with no mark.
		{"\xff\xfea\x00\n\x00\x00\xd8b\x00", "", "line 2 is not valid text in UTF-16"},
		{"\xff\xfea\x00b", "", "line 1 is not valid text in UTF-16"},
		{"ok\n\x81", "windows-1252", "line 2 is not valid text in windows-1252"},
		{"a\x00", "utf-16", "no byte-order mark"},
		{"12345678\n123456789\n", "", "line 2 is too large"},
		{"123456789", "", "line 1 is too large"},
	} {
		if _, err := readLines(tc.text, tc.encoding, 8); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%q: got %v, want %q", tc.text, err, tc.want)
		}
	}
	for encoding, text := range map[string]string{
		"latin1": "caf\xe9", "cp1252": "caf\xe9", "UTF-16LE": "c\x00a\x00f\x00\xe9\x00",
	} {
		if got, err := readLines(text, encoding, 8); err != nil || !slices.Equal(got, []string{"café"}) {
			t.Errorf("%s: got %q, %v", encoding, got, err)
		}
	}
}

func TestNamesAndAddressesAreOutsideTheClusterID(t *testing.T) {
	c := sampleCluster(t)
	edited, err := ParseCluster([]byte(strings.NewReplacer("example.org", "example.net", "'s1'", "'north'", "f = 1",
		"").Replace(string(c.Encode()))))
	if err != nil || edited.ID() != c.ID() || edited.Servers()[0].Name != "north" {
		t.Errorf("got %v, %v", edited, err)
	}
	if sampleCluster(t).ID() == c.ID() {
		t.Error("two new clusters share an ID")
	}
}

func TestAccessRules(t *testing.T) {
	one := identity.PublicKey{1}
	other := identity.PublicKey{2}
	a := new(Access)
	a.Grant(Grant{Grantee{Key: one}, protocols.Write, "logs.*"}, Grant{Grantee{Anyone: true}, protocols.Read, "news"})
	if !a.Allows(one, protocols.Write, "logs.a") || !a.Allows(other, protocols.Read, "news") {
		t.Error("a grant does not hold")
	}
	if a.Allows(one, protocols.Read, "logs.a") || a.Allows(other, protocols.Write, "logs.a") ||
		a.Allows(one, protocols.Write, "logs") || a.Allows(one, protocols.Read, "newsy") {
		t.Error("a grant reaches too far")
	}
	if a.Revoke(Grant{Grantee{Key: one}, protocols.Write, AllNames}) != 1 || a.AllowsSome(one, protocols.Write) {
		t.Error("revoking all names left a narrower grant")
	}
}

func TestConcurrentEditsOfAccessAreAllKept(t *testing.T) {
	home := Home(t.TempDir())
	var edits sync.WaitGroup
	for range 16 {
		edits.Go(func() {
			_ = home.EditAccess(func(a *Access) error {
				a.Grant(Grant{Grantee{Key: identity.GenerateKey().Public()}, protocols.Read, AllNames})
				return nil
			})
		})
	}
	edits.Wait()
	if a, err := home.Access(); err != nil || len(a.List()) != 16 {
		t.Errorf("got %v, %v", a, err)
	}
}

// fuzzFile checks that whatever parses is written back as a file that means the same.
func fuzzFile[T interface{ Encode() []byte }](f *testing.F, parse func([]byte) (T, error), seed T) {
	f.Add(seed.Encode())
	f.Add([]byte("version = 2"))
	f.Fuzz(func(t *testing.T, text []byte) {
		value, err := parse(text)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("the error is not one harmless line: %q", err)
			}
			return
		}
		if again, err := parse(value.Encode()); err != nil || !bytes.Equal(again.Encode(), value.Encode()) {
			t.Errorf("the file changed on being written again: %v", err)
		}
	})
}

func FuzzCluster(f *testing.F) {
	f.Add([]byte(fixture(f, "epoch1.toml")))
	fuzzFile(f, ParseCluster, sampleCluster(f))
}

func FuzzNode(f *testing.F) {
	fuzzFile(f, parseNode, Node{Listen: sampleCluster(f).Servers()[0].Addresses})
}

func FuzzAccess(f *testing.F) {
	a := new(Access)
	a.Grant(Grants(Grantee{Anyone: true}, AllRights(), "a*", "b")...)
	fuzzFile(f, parseAccess, a)
}

func FuzzLines(f *testing.F) {
	for _, text := range savedForms("a\n𝄞\n") {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		lines, _ := readLines(text, "", 50)
		for _, line := range lines {
			if strings.ContainsAny(line, "\r\n\x00") || len(line) > 50 || strings.ToValidUTF8(line, "") != line {
				t.Errorf("got the line %q", line)
			}
		}
	})
}

func FuzzDeal(f *testing.F) {
	party := identity.KeyFromSeed([32]byte{1}).Public()
	seed, _ := (&Deal{
		Label: "l", Legs: []Leg{
			{Party: party, Set: "s", Record: []byte("a\nb")}, {Party: party, Ordered: "o", RecordFile: "f"},
		},
	}).Encode()
	f.Add(seed)
	read := func(name string) ([]byte, error) { return []byte(name), nil }
	id := func(text []byte) (protocols.DealID, *Deal) {
		d, err := ParseDeal(text, read)
		if err != nil {
			return protocols.DealID{}, nil
		}
		terms, _ := d.Terms(identity.ClusterID{})
		return terms.ID(), d
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if want, d := id(text); d != nil {
			again, err := d.Encode()
			if got, _ := id(again); err == nil && got != want {
				t.Error("the deal changed on being written again")
			}
		}
	})
}

func TestAValueOfTheWrongTypeIsNamedPlainly(t *testing.T) {
	if _, err := parseNode([]byte("\nprofiling = 'yes'")); err == nil ||
		err.Error() != "line 2: the value has the wrong type (string)" {
		t.Fatal(err)
	}
}
