package configs

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/multiformats/go-multiaddr"
)

var supportedAddress = regexp.MustCompile(`^/(ip4|ip6|dns|dns4|dns6)/[A-Za-z0-9._:-]{1,253}/(tcp/\d+|udp/\d+/quic-v1)$`)

// ParseAddresses reads TCP and QUIC multiaddrs that have no /p2p part.
func ParseAddresses(texts []string) ([]multiaddr.Multiaddr, error) {
	addresses := make([]multiaddr.Multiaddr, len(texts))
	for i, text := range texts {
		address, err := multiaddr.NewMultiaddr(strings.TrimSpace(text))
		if err != nil || !supportedAddress.MatchString(address.String()) {
			return nil, fmt.Errorf("bad address %.120q: write one like /ip4/192.0.2.1/tcp/4001 or /dns4/example.org/udp/4001/quic-v1", text)
		}
		addresses[i] = address
	}
	return addresses, nil
}

func addressTexts(addresses []multiaddr.Multiaddr) []string {
	texts := make([]string, len(addresses))
	for i, address := range addresses {
		texts[i] = address.String()
	}
	return texts
}
