package configs

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/identity"
)

// A Server is one member of a cluster.
type Server struct {
	// Name is what messages call the server.
	Name string
	Key  identity.PublicKey
	// Addresses are where it can be dialled, without a /p2p part.
	Addresses []multiaddr.Multiaddr
}

// A Cluster is the content of a cluster file. It never changes.
type Cluster struct {
	nonce     identity.Nonce
	ordered   bool
	servers   []Server
	committee *identity.Committee
	byMember  []Server
	// former has those that have left, the latest first.
	former []Server
}

var validServerName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// NewCluster makes a new cluster of the servers, which tolerates f faults. Each
// call gives a different cluster ID. A server with no name is called s1, s2 and
// so on by its position.
func NewCluster(servers []Server, f int) (*Cluster, error) {
	var nonce identity.Nonce
	_, _ = rand.Read(nonce[:]) // crypto/rand.Read never returns an error.
	return newCluster(nonce, slices.Clone(servers), f)
}

func newCluster(nonce identity.Nonce, servers []Server, f int) (*Cluster, error) {
	keys := make([]identity.PublicKey, len(servers))
	for i, s := range servers {
		keys[i] = s.Key
	}
	committee, err := identity.NewCommittee(nonce, f, keys)
	if err != nil {
		return nil, err
	}
	c := &Cluster{nonce: nonce}
	if err := c.seat(committee, servers); err != nil {
		return nil, err
	}
	return c, nil
}

// seat gives a new cluster its committee, and a server for each member.
func (c *Cluster) seat(committee *identity.Committee, servers []Server) error {
	c.committee = committee
	c.servers = servers
	c.byMember = make([]Server, committee.N())
	var seated identity.MemberSet
	for i := range servers {
		s := &servers[i]
		if s.Name == "" {
			s.Name = fmt.Sprintf("s%d", i+1)
		}
		switch {
		case !validServerName.MatchString(s.Name):
			return fmt.Errorf("bad member name %.80q: use up to 64 letters, digits, '.', '_' and '-'", s.Name)
		case slices.ContainsFunc(servers[:i], func(other Server) bool { return other.Name == s.Name }):
			return fmt.Errorf("member name %s is repeated", s.Name)
		case len(s.Addresses) == 0:
			return fmt.Errorf("member %s has no address", s.Name)
		}
		if member, isMember := committee.Member(s.Key); isMember {
			c.byMember[member] = *s
			seated = seated.With(member)
		}
	}
	if seated != committee.All() || len(servers) != committee.N() {
		return errors.New("its members are not those that its lineage proves")
	}
	return nil
}

// WithOrdered returns the same cluster with its ordered ledgers on or off.
func (c *Cluster) WithOrdered(on bool) *Cluster {
	changed := *c
	changed.ordered = on
	return &changed
}

// WithAddresses returns the same cluster, with more addresses for the member that has s's key.
func (c *Cluster) WithAddresses(s Server) *Cluster {
	member, isMember := c.committee.Member(s.Key)
	if !isMember {
		return c
	}
	changed := *c
	known := c.byMember[member]
	for _, address := range s.Addresses {
		if !slices.ContainsFunc(known.Addresses, address.Equal) {
			known.Addresses = append(slices.Clip(known.Addresses), address)
		}
	}
	changed.servers = slices.Clone(c.servers)
	changed.byMember = slices.Clone(c.byMember)
	changed.byMember[member] = known
	changed.servers[slices.IndexFunc(c.servers, func(other Server) bool { return other.Key == s.Key })] = known
	return &changed
}

// Ordered reports whether the cluster runs ordered ledgers.
func (c *Cluster) Ordered() bool { return c.ordered }

// Committee returns the cluster's keys and quorum sizes.
func (c *Cluster) Committee() *identity.Committee { return c.committee }

// ID returns the cluster ID.
func (c *Cluster) ID() identity.ClusterID { return c.committee.ID() }

// Servers returns the members in the file's order.
func (c *Cluster) Servers() []Server { return slices.Clone(c.servers) }

// Server returns one member.
func (c *Cluster) Server(m identity.Member) Server { return c.byMember[m] }

type clusterFile struct {
	Version int          `toml:"version"`
	Nonce   string       `toml:"nonce"`
	F       *int         `toml:"f"`
	Ordered bool         `toml:"ordered"`
	Epoch   int          `toml:"epoch,omitempty"`
	Lineage string       `toml:"lineage,omitempty"`
	Members []memberFile `toml:"member"`
	Former  []memberFile `toml:"former,omitempty"`
}

// epochsVersion is the version of a cluster's file once its members have changed.
const epochsVersion = 2

func (*clusterFile) latestVersion() int64 { return epochsVersion }

type memberFile struct {
	Name      string   `toml:"name"`
	ID        string   `toml:"id"`
	Addresses []string `toml:"addresses"`
}

// ParseCluster reads the text of a cluster file.
func ParseCluster(text []byte) (*Cluster, error) {
	file, err := decodeTOML[clusterFile](text, maxItems)
	if err != nil {
		return nil, err
	}
	var nonce identity.Nonce
	if err := nonce.UnmarshalText([]byte(file.Nonce)); err != nil {
		return nil, err
	}
	servers, err := parseMembers(file.Members)
	if err != nil {
		return nil, err
	}
	if file.Version == epochsVersion || file.Lineage != "" || file.Epoch != 0 || len(file.Former) > 0 {
		return file.changedCluster(nonce, servers)
	}
	f := identity.MaxFaults(len(servers))
	if file.F != nil {
		f = *file.F
	}
	c, err := newCluster(nonce, servers, f)
	if err != nil {
		return nil, err
	}
	return c.WithOrdered(file.Ordered), nil
}

// changedCluster returns the cluster of a file that has a lineage, from which all but names and addresses follows.
func (file *clusterFile) changedCluster(nonce identity.Nonce, servers []Server) (*Cluster, error) {
	committee, err := parseLineage(file.Lineage)
	if err != nil {
		return nil, err
	}
	if file.Version != epochsVersion || committee.Epoch() == 0 || file.Epoch != int(committee.Epoch()) ||
		file.F == nil || *file.F != committee.F() || !bytes.HasPrefix(committee.Encode(), nonce[:]) {
		return nil, errors.New("its version, nonce, f or epoch does not fit its lineage")
	}
	c := &Cluster{nonce: nonce, ordered: file.Ordered}
	c.former, err = parseMembers(file.Former)
	if err != nil {
		return nil, fmt.Errorf("[[former]]: %w", err)
	}
	for i, s := range c.former {
		if !committee.WasMember(s.Key) || !validServerName.MatchString(s.Name) {
			return nil, fmt.Errorf("[[former]]: member %d, %.70q, has a bad name, or never was one", i+1, s.Name)
		}
	}
	if err := c.seat(committee, servers); err != nil {
		return nil, err
	}
	return c, nil
}

func parseMembers(files []memberFile) (_ []Server, err error) {
	servers := make([]Server, len(files))
	for i, m := range files {
		servers[i].Name = m.Name
		servers[i].Key, err = identity.ParsePublicKey(m.ID)
		if err == nil {
			servers[i].Addresses, err = ParseAddresses(m.Addresses)
		}
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", i+1, err)
		}
	}
	return servers, nil
}

func memberFiles(servers []Server) (files []memberFile) {
	for _, s := range servers {
		files = append(files, memberFile{Name: s.Name, ID: s.Key.String(), Addresses: addressTexts(s.Addresses)})
	}
	return files
}

// Encode returns the text of the cluster's file.
func (c *Cluster) Encode() []byte {
	nonce, _ := c.nonce.MarshalText()
	file := clusterFile{Version: formatVersion, Nonce: string(nonce), F: new(c.committee.F()), Ordered: c.ordered}
	file.Members = memberFiles(c.servers)
	if c.Epoch() > 0 {
		file.Version = epochsVersion
		file.Epoch = int(c.Epoch())
		file.Lineage = encodeLineage(c.committee)
		file.Former = memberFiles(c.former)
	}
	return encodeTOML("# A bdso cluster. This file is public. Names, addresses and ordered may be edited;\n# any "+
		"other change makes it a different cluster.", file)
}

// LoadCluster reads a cluster file.
func LoadCluster(path string) (*Cluster, error) { return loadFile(path, ParseCluster) }

// Cluster reads the home's cluster file. If there is none, the error wraps
// [fs.ErrNotExist].
func (h Home) Cluster() (*Cluster, error) {
	c, err := LoadCluster(h.ClusterPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, missingError{
			h.ClusterPath(), "join a cluster with `bdso-peer join ADDRESS`, " +
				"or start a local one with `bdso-peer swarm`",
		}
	}
	return c, err
}

// CreateCluster writes the home's cluster file. It never replaces one.
func (h Home) CreateCluster(c *Cluster) error { return CreateFile(h.ClusterPath(), c.Encode(), 0o644) }
