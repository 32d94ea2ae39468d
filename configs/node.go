package configs

import (
	"errors"
	"io/fs"

	"github.com/multiformats/go-multiaddr"
)

// Node is a server's own settings. The zero value is the defaults.
type Node struct {
	// Listen is where the server accepts connections. If it is empty, the server
	// listens where the cluster file says that it can be reached.
	Listen []multiaddr.Multiaddr
}

type nodeFile struct {
	Version int      `toml:"version"`
	Listen  []string `toml:"listen,omitempty"`
}

// ParseNode reads the text of a server's settings.
func ParseNode(text []byte) (Node, error) {
	file, err := decodeTOML[nodeFile](text)
	if err != nil {
		return Node{}, err
	}
	var n Node
	n.Listen, err = ParseAddresses(file.Listen)
	return n, err
}

// Encode returns the text of the settings.
func (n Node) Encode() []byte {
	return encodeTOML("# This server's own settings.", nodeFile{Version: formatVersion, Listen: addressTexts(n.Listen)})
}

// Node reads the home's server settings, or returns the defaults if it has none.
func (h Home) Node() (Node, error) {
	n, err := loadFile(h.NodePath(), ParseNode)
	if errors.Is(err, fs.ErrNotExist) {
		return Node{}, nil
	}
	return n, err
}
