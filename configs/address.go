package configs

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/identity"
)

var supportedAddress = regexp.MustCompile(`^/(ip4|ip6|dns|dns4|dns6)/[A-Za-z0-9._:-]{1,253}/(tcp/\d+|udp/\d+/quic-v1)$`)

// ParseAddresses reads TCP and QUIC multiaddrs that have no /p2p part.
func ParseAddresses(texts []string) ([]multiaddr.Multiaddr, error) {
	addresses := make([]multiaddr.Multiaddr, len(texts))
	for i, text := range texts {
		address, supported := parseAddress(strings.TrimSpace(text))
		if !supported {
			return nil, fmt.Errorf("bad address %.120q: write one like /ip4/192.0.2.1/tcp/4001 or "+
				"/dns4/example.org/udp/4001/quic-v1", text)
		}
		addresses[i] = address
	}
	return addresses, nil
}

// maxAddress is well above the longest address, in bytes. Some parts of a multiaddr are in base 58, which
// takes time with the square of its length.
const maxAddress = 512

func parseAddress(text string) (_ multiaddr.Multiaddr, supported bool) {
	if len(text) > maxAddress {
		return nil, false
	}
	address, err := multiaddr.NewMultiaddr(text)
	return address, err == nil && supportedAddress.MatchString(address.String())
}

func addressTexts(addresses []multiaddr.Multiaddr) []string {
	texts := make([]string, len(addresses))
	for i, address := range addresses {
		texts[i] = address.String()
	}
	return texts
}

// parsePeer reads a public address: a multiaddr that ends in /p2p/PEER-ID.
func parsePeer(text string) (Server, error) {
	address, id, found := strings.Cut(strings.TrimSpace(text), "/p2p/")
	if !found {
		return Server{}, fmt.Errorf("bad address %.120q: it must end in /p2p/ and the server's peer ID", text)
	}
	addresses, err := ParseAddresses([]string{address})
	if err != nil {
		return Server{}, err
	}
	key, err := identity.ParsePublicKey(id)
	return Server{Key: key, Addresses: addresses}, err
}

// ParsePeers reads public addresses.
func ParsePeers(texts []string) ([]Server, error) { return parseAll(texts, parsePeer) }

// PublicAddresses returns the server's addresses, each with its peer ID.
func (s Server) PublicAddresses() []string {
	texts := addressTexts(s.Addresses)
	for i := range texts {
		texts[i] += "/p2p/" + s.Key.String()
	}
	return texts
}

// ParseServers reads public addresses, each of which may have "NAME=" before it. Addresses of one
// key are one server's, unless they repeat an address or give it two names.
func ParseServers(texts []string) ([]Server, error) {
	var servers []Server
	for _, text := range texts {
		name, address, named := strings.Cut(text, "=")
		if !named {
			name = ""
			address = text
		}
		s, err := parsePeer(address)
		if err != nil {
			return nil, err
		}
		s.Name = strings.TrimSpace(name)
		i := slices.IndexFunc(servers, func(known Server) bool { return known.Key == s.Key })
		switch {
		case i < 0:
			servers = append(servers, s)
		case servers[i].Name != s.Name || slices.ContainsFunc(servers[i].Addresses, s.Addresses[0].Equal):
			return nil, fmt.Errorf("member %s is repeated: each server needs a key of its own", s.Key)
		default:
			servers[i].Addresses = append(servers[i].Addresses, s.Addresses...)
		}
	}
	return servers, nil
}

// ReadList reads a text file with one item a line. Blank lines, and comments from a "#", are skipped.
func ReadList(path string) ([]string, error) {
	text, err := ReadText(path)
	var items []string
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line != "" {
			items = append(items, line)
		}
	}
	return items, err
}
