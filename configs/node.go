package configs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strconv"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/identity"
)

// HTTPOffset is how far above its first libp2p port a server's HTTP port is by default.
const HTTPOffset = 100

// Node is a server's own settings. The zero value is the defaults.
type Node struct {
	// Listen is where the server accepts connections. By default that is every interface, on the
	// ports at which it is announced.
	Listen []multiaddr.Multiaddr
	// Announce is where it tells others to find it, besides the addresses in the cluster file. By
	// default that is wherever it listens.
	Announce []multiaddr.Multiaddr
	// Bootstrap is members to get the cluster file from, if the home has none.
	Bootstrap []Server
	// ClusterID, unless it is zero, is the only cluster that the server will join or serve.
	ClusterID identity.ClusterID
	// HTTP is the host:port for metrics and health checks, or "off". See [Node.HTTPAddress].
	HTTP string
	// Profiling adds Go's /debug/pprof there.
	Profiling bool
	// NoGossip switches gossipsub off. Nothing depends on it.
	NoGossip bool
}

type nodeFile struct {
	Version   int      `toml:"version"`
	Listen    []string `toml:"listen,omitempty"`
	Announce  []string `toml:"announce,omitempty"`
	Bootstrap []string `toml:"bootstrap,omitempty"`
	ClusterID string   `toml:"cluster_id,omitempty"`
	HTTP      string   `toml:"http,omitempty"`
	Profiling bool     `toml:"profiling,omitempty"`
	Gossip    *bool    `toml:"gossip,omitempty"`
}

// parseNode reads the text of a server's settings.
func parseNode(text []byte) (Node, error) {
	file, err := decodeTOML[nodeFile](text, maxItems)
	if err != nil {
		return Node{}, err
	}
	n := Node{HTTP: file.HTTP, Profiling: file.Profiling, NoGossip: file.Gossip != nil && !*file.Gossip}
	var errs [3]error
	n.Listen, errs[0] = ParseAddresses(file.Listen)
	n.Announce, errs[1] = ParseAddresses(file.Announce)
	n.Bootstrap, errs[2] = ParsePeers(file.Bootstrap)
	return n, cmp.Or(cmp.Or(errs[:]...), parseOptionalID(&n.ClusterID, file.ClusterID), n.Check())
}

// Check refuses settings that could not work.
func (n Node) Check() error {
	if _, port, err := net.SplitHostPort(n.HTTP); n.HTTP != "" && n.HTTP != "off" && (err != nil || port == "") {
		return fmt.Errorf("bad http address %.80q: write host:port, or off", n.HTTP)
	}
	if i := slices.IndexFunc(n.Announce, manet.IsIPUnspecified); i >= 0 {
		return fmt.Errorf("cannot announce %s: others could not dial it", n.Announce[i])
	}
	return nil
}

// HTTPAddress returns where the server serves HTTP, or "" for nowhere. By default that is on
// 127.0.0.1, [HTTPOffset] above the first port that it listens on.
func (n Node) HTTPAddress() string {
	switch {
	case n.HTTP == "off" || n.HTTP == "" && len(n.Listen) == 0:
		return ""
	case n.HTTP != "":
		return n.HTTP
	}
	port, _ := strconv.Atoi(n.Listen[0][1].Value())
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(port+HTTPOffset))
}

// Encode returns the text of the settings.
func (n Node) Encode() []byte {
	file := nodeFile{
		Version: formatVersion, Listen: addressTexts(n.Listen), Announce: addressTexts(n.Announce),
		ClusterID: optionalID(n.ClusterID), HTTP: n.HTTP, Profiling: n.Profiling,
	}
	for _, s := range n.Bootstrap {
		file.Bootstrap = append(file.Bootstrap, s.PublicAddresses()...)
	}
	if n.NoGossip {
		file.Gossip = new(false)
	}
	return encodeTOML("# This server's own settings.", file)
}

// Node reads the home's server settings, or returns the defaults if it has none.
func (h Home) Node() (Node, error) {
	n, err := loadFile(h.NodePath(), parseNode)
	if errors.Is(err, fs.ErrNotExist) {
		return Node{}, nil
	}
	return n, err
}
