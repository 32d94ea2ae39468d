// Package configs loads, checks and writes the files of a home directory.
package configs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bdso-project/bdso/identity"
)

// A Home is the directory of one server or client.
type Home string

// DefaultHome returns $BDSO_HOME, or else .bdso in the user's home directory.
func DefaultHome() (Home, error) {
	if dir := os.Getenv("BDSO_HOME"); dir != "" {
		return Home(dir), nil
	}
	dir, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("cannot find a home directory (%w); set --home or BDSO_HOME", err)
	}
	return Home(filepath.Join(dir, ".bdso")), nil
}

// Path returns the path of something in the home.
func (h Home) Path(elem ...string) string {
	return filepath.Join(append([]string{string(h)}, elem...)...)
}

// KeyPath returns the path of the private key.
func (h Home) KeyPath() string { return h.Path("identity.key") }

// ClusterPath returns the path of the cluster file.
func (h Home) ClusterPath() string { return h.Path("cluster.toml") }

// NodePath returns the path of a server's settings.
func (h Home) NodePath() string { return h.Path("node.toml") }

// AccessPath returns the path of a server's access rules.
func (h Home) AccessPath() string { return h.Path("access.toml") }

// DataPath returns the path of a server's store.
func (h Home) DataPath() string { return h.Path("data") }

// OrderedPath returns the path of the store of a server's ordered ledgers.
func (h Home) OrderedPath() string { return h.Path("data", "ordered") }

// JournalPath returns the directory in which a client journals its appends.
func (h Home) JournalPath() string { return h.Path("journal") }

// AddressesPath returns the file in which members' latest addresses are cached.
func (h Home) AddressesPath() string { return h.Path("addresses.cache") }

// TokenPath returns the file that holds the token for writes through the home's gateway.
func (h Home) TokenPath() string { return h.Path("gateway.token") }

// Key reads the home's key. If there is none, the error wraps [fs.ErrNotExist].
func (h Home) Key() (*identity.Key, error) {
	text, err := ReadText(h.KeyPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, missingError{h.KeyPath(), "make one with `bdso-peer keygen`, or point --home at another directory"}
	} else if err != nil {
		return nil, err
	}
	key, err := identity.DecodeKey(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", h.KeyPath(), err)
	}
	return key, nil
}

// CreateKey writes a key that only its owner can read. It never replaces one:
// if the home has a key, the error wraps [fs.ErrExist].
func (h Home) CreateKey(key *identity.Key) error {
	return CreateFile(h.KeyPath(), []byte(key.Encode()+"\n"), 0o600)
}

// EnsureKey returns the home's key, and makes one if there is none.
func (h Home) EnsureKey() (*identity.Key, error) {
	if key, err := h.Key(); !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if err := h.CreateKey(identity.GenerateKey()); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return h.Key()
}

// A missingError is a file that is not there, and what to do about it.
type missingError struct{ path, advice string }

func (e missingError) Error() string { return e.path + " does not exist: " + e.advice }
func (e missingError) Unwrap() error { return fs.ErrNotExist }
