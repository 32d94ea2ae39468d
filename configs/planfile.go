package configs

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"math"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

type planFile struct {
	Version   int            `toml:"version"`
	Cluster   string         `toml:"cluster"`
	Epoch     int            `toml:"follows_epoch"`
	Follows   string         `toml:"follows"`
	Nonce     string         `toml:"nonce"`
	F         int            `toml:"f"`
	Absent    []string       `toml:"absent"`
	Stolen    []string       `toml:"stolen"`
	Targets   []string       `toml:"targets"`
	Members   []memberFile   `toml:"member"`
	Approvals []approvalFile `toml:"approval,omitempty"`
}

type approvalFile struct {
	ID        string `toml:"id"`
	Signature string `toml:"signature"`
}

// ParsePlan reads the text of a plan file. [Plan.Check] says whether it fits a cluster.
func ParsePlan(text []byte) (*Plan, error) {
	file, err := decodeTOML[planFile](text, maxItems)
	if err != nil {
		return nil, err
	}
	var id, follows identity.ClusterID
	var nonce identity.Nonce
	if id.UnmarshalText([]byte(file.Cluster)) != nil || follows.UnmarshalText([]byte(file.Follows)) != nil ||
		nonce.UnmarshalText([]byte(file.Nonce)) != nil || file.Epoch < 0 || file.Epoch > math.MaxInt32 {
		return nil, errors.New("it is not a plan as `bdso-peer members propose` writes one")
	}
	p := new(Plan)
	p.servers, err = parseMembers(file.Members)
	if err != nil {
		return nil, err
	}
	if _, err := newCluster(nonce, p.servers, file.F); err != nil {
		return nil, err
	}
	absent, absentErr := parseAll(file.Absent, identity.ParsePublicKey)
	stolen, stolenErr := parseAll(file.Stolen, identity.ParsePublicKey)
	approvals, approvalsErr := parseApprovals(file.Approvals)
	if err := cmp.Or(absentErr, stolenErr, approvalsErr); err != nil {
		return nil, err
	}
	p.encoded = &pb.Plan{
		Version: replica.PlanVersion, Cluster: id[:], Epoch: uint32(file.Epoch), Follows: follows[:], Nonce: nonce[:],
		F: uint32(file.F), Members: seatsOf(p.servers), Targets: file.Targets, Approvals: approvals,
		Absent: protocols.JoinHashes(absent), Stolen: protocols.JoinHashes(stolen),
	}
	if err := p.parseTargets(); err != nil {
		return nil, err
	}
	return p, nil
}

func parseApprovals(files []approvalFile) (approvals []*pb.Signature, _ error) {
	for i, file := range files {
		key, keyErr := identity.ParsePublicKey(file.ID)
		signature, err := hex.DecodeString(file.Signature)
		if keyErr != nil || err != nil {
			return nil, fmt.Errorf("approval %d is malformed", i+1)
		}
		approvals = append(approvals, &pb.Signature{Key: key[:], Signature: signature})
	}
	return approvals, nil
}

// LoadPlan reads a plan file.
func LoadPlan(path string) (*Plan, error) { return loadFile(path, ParsePlan) }

// Encode returns the text of the plan's file.
func (p *Plan) Encode() []byte {
	m := p.encoded
	nonce, _ := identity.Nonce(m.GetNonce()).MarshalText()
	file := planFile{
		Version: formatVersion, Cluster: identity.ClusterID(m.GetCluster()).String(), Epoch: int(m.GetEpoch()),
		Follows: identity.ClusterID(m.GetFollows()).String(), Nonce: string(nonce), F: int(m.GetF()),
		Absent: keyTexts(m.GetAbsent()), Stolen: keyTexts(m.GetStolen()), Targets: m.GetTargets(),
		Members: memberFiles(p.servers),
	}
	for _, a := range m.GetApprovals() {
		file.Approvals = append(file.Approvals,
			approvalFile{identity.PublicKey(a.GetKey()).String(), hex.EncodeToString(a.GetSignature())})
	}
	return encodeTOML("# A change of a bdso cluster's members. Any edit voids the approvals.", file)
}

func keyTexts(joined []byte) (texts []string) {
	keys, _ := protocols.SplitHashes[identity.PublicKey](joined, len(joined))
	for _, key := range keys {
		texts = append(texts, key.String())
	}
	return texts
}
