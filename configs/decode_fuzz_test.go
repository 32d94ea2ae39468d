package configs

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/deal"
)

// checkMemory is Check of protocols/internal/memcap, which cannot be imported from here.
func checkMemory(t *testing.T, limit int, decode func()) {
	t.Helper()
	var before, after runtime.MemStats
	for range 3 {
		runtime.ReadMemStats(&before)
		decode()
		runtime.ReadMemStats(&after)
		if after.TotalAlloc-before.TotalAlloc <= uint64(limit) {
			return
		}
	}
	t.Fatalf("decoding allocated %d bytes, and the cap is %d", after.TotalAlloc-before.TotalAlloc, limit)
}

func noRecordFile(string) ([]byte, error) { return nil, nil }

func TestACostlyClusterFileIsRefusedCheaply(t *testing.T) {
	var unknownKeys strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&unknownKeys, "k%d = 0\n", i)
	}
	for want, text := range map[string]string{
		`line 1: unknown key "k0"`: unknownKeys.String(),
		"keys and values":          "member = [" + strings.Repeat("{},", 100_000) + "]",
	} {
		t.Run(want, func(t *testing.T) {
			checkMemory(t, 1<<20, func() {
				if _, err := ParseCluster([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

// Decoding it would take time with the square of its length.
func TestALongAddressIsNotDecoded(t *testing.T) {
	texts := []string{"/p2p/1" + strings.Repeat("2", 64<<10)}
	checkMemory(t, 4<<10, func() { _, _ = ParseAddresses(texts) })
}

func TestRepeatedRightsDoNotMultiplyGrants(t *testing.T) {
	grants, err := ParseGrants("*", slices.Repeat([]string{"read", "write"}, 100), []string{"a", "b"})
	if err != nil || len(grants) != 4 {
		t.Errorf("got %d grants, %v", len(grants), err)
	}
}

func TestPunctuationInStringsAndCommentsIsNotCounted(t *testing.T) {
	for text, want := range map[string]int{
		`a = [1, 2] # [,.={`:              3,
		`a = "\",," # '` + "\nb.c = {}":   4,
		`a = '\' # "` + "\nb = 1":         2,
		`a = ["", '', """,",""""", 1]`:    5,
		`a = [''',',''''', """\""",""",]`: 4,
	} {
		if err := toml.Unmarshal([]byte(text), new(map[string]any)); err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if got := countItems([]byte(text)); got != want {
			t.Errorf("%s has %d items, want %d", text, got, want)
		}
	}
}

func TestTheLargestFilesPass(t *testing.T) {
	servers := make([]Server, identity.MaxMembers)
	large := &Deal{Helpers: &deal.Helpers{Set: "board"}}
	for i := range servers {
		key := identity.KeyFromSeed([32]byte{byte(i)}).Public()
		servers[i] = Server{Key: key, Addresses: slices.Repeat(sampleCluster(t).Servers()[0].Addresses, 16)}
		large.Helpers.Keys = append(large.Helpers.Keys, key)
		large.Legs = append(large.Legs, Leg{Party: key, Set: "s", Record: bytes.Repeat([]byte(`{"a.b"=['c'],`), 100)})
	}
	cluster, err := NewCluster(servers, 1)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := ParseCluster(cluster.Encode()); err != nil {
		t.Error(err)
	}
	text, _ := large.Encode()
	if _, err := ParseDeal(text, noRecordFile); err != nil {
		t.Error(err)
	}
	grant := []byte("[[grant]]\nkey='*'\nrights=['read']\nnames=['a']\n")
	if _, err := parseAccess(bytes.Repeat(grant, maxItems/2)); err != nil {
		t.Error(err)
	}
}

// agreeOnKeys checks that the keys that are refused are those that the library's strict mode would refuse.
func agreeOnKeys[T any](t *testing.T, text []byte) {
	if countItems(text) > 200 { // The strict mode is too slow for more.
		return
	}
	strict := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(new(T))
	_, unknown := errors.AsType[*toml.StrictMissingError](strict)
	own := screen(text, reflect.TypeFor[T]()).problem
	isRepeated := own != nil && strings.Contains(own.Error(), "given twice") // The library takes the later.
	if strict == nil && own != nil && !isRepeated || unknown && own == nil {
		t.Errorf("for a %T, the library says %v, and screen says %v", new(T), strict, own)
	}
}

// FuzzFiles gives each text to the parsers of a cluster's, a node's, a deal's, a plan's and the access file, of
// addresses and of lines. A text has a part that repeats, which mutation would not find.
func FuzzFiles(f *testing.F) {
	cluster := sampleCluster(f)
	key := cluster.Servers()[0].Key
	access := new(Access)
	access.Grant(Grants(Grantee{Key: key}, AllRights(), "a*", "b")...)
	access.Trust(Trust{cluster.ID(), AllNames})
	legs := []Leg{{Party: key, Set: "s", Record: []byte("a\nb")}, {Party: key, Ordered: "o", RecordFile: "f"}}
	sale, _ := (&Deal{Legs: legs, Helpers: &deal.Helpers{Set: "h", Keys: []identity.PublicKey{key}}}).Encode()
	node := Node{Listen: cluster.Servers()[0].Addresses, Bootstrap: cluster.Servers()[:1], NoGossip: true}
	for _, valid := range [][]byte{cluster.Encode(), node.Encode(), access.Encode(), sale} {
		f.Add(string(valid), "", uint16(0), "")
	}
	for _, name := range []string{"plan.toml", "epoch1.toml"} {
		f.Add(fixture(f, name), "", uint16(0), "")
	}
	f.Add(fixture(f, "plan.toml"), "[[approval]]\n", uint16(500), "")
	f.Add("s1=", "", uint16(0), cluster.Servers()[0].PublicAddresses()[0])
	f.Add("member = [", "{},", uint16(1000), "]")
	f.Add("f = ", "[", uint16(1000), "")
	f.Add("", "[[leg]]\n", uint16(500), "")
	f.Add("", "[[member]]\nk=0\n", uint16(300), "")
	f.Add("a", ".a", uint16(1000), " = 0")
	f.Add("", "\n", uint16(10_000), "!")
	f.Add("[[grant]]\nKEY='*'\nrights=['read','write','deal']\nnames=[", "'a',", uint16(500), "]")
	f.Add("listen = [", "'/ip6/::/tcp/1',", uint16(200), "]")
	f.Add("\xff\xfe", "\x00\x08", uint16(1000), "\r\x00")
	f.Fuzz(func(t *testing.T, start, repeated string, times uint16, end string) {
		whole := start + strings.Repeat(repeated, min(int(times), 16<<10/max(len(repeated), 1))) + end
		text := []byte(whole)
		// An error makes the library list all lines, at 16 bytes each. The items are bounded by maxItems.
		limit := 24*len(text) + 2<<10*countItems(text) + 32<<10
		checkMemory(t, limit, func() { _, _ = ParseCluster(text) })
		checkMemory(t, limit, func() { _, _ = ParsePlan(text) })
		checkMemory(t, limit, func() { _, _ = parseCoordinator(text) })
		checkMemory(t, limit, func() { _, _ = parseNode(text) })
		checkMemory(t, limit, func() { _, _ = ParseDeal(text, noRecordFile) })
		checkMemory(t, 2*limit, func() { _, _ = parseAccess(text) }) // A name makes a grant for each right.
		checkMemory(t, 4*len(text)+64<<10, func() { _, _ = ParseServers([]string{whole}) })
		for _, encoding := range []string{"", "shift_jis"} {
			checkMemory(t, 8*len(text)+128<<10, func() {
				for _, err := range Lines(bytes.NewReader(text), encoding, maxTextFile) {
					if err != nil {
						break
					}
				}
			})
		}
		agreeOnKeys[clusterFile](t, text)
		agreeOnKeys[planFile](t, text)
		agreeOnKeys[nodeFile](t, text)
		agreeOnKeys[dealFile](t, text)
		agreeOnKeys[accessFile](t, text)
	})
}
