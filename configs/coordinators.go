package configs

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/deal"
)

type coordinatorFile struct {
	Version int      `toml:"version"`
	Epochs  []string `toml:"epochs"`
}

func parseCoordinator(text []byte) (trail deal.Trail, _ error) {
	file, err := decodeTOML[coordinatorFile](text, maxItems)
	if err != nil {
		return nil, err
	}
	for _, text := range file.Epochs {
		var hash identity.ClusterID
		if hash.UnmarshalText([]byte(text)) != nil {
			return nil, errors.New("each of its epochs must be 64 hex digits")
		}
		trail = append(trail, hash)
	}
	if len(trail) < 2 {
		return nil, errors.New("it must list two epochs or more")
	}
	return trail, nil
}

func (h Home) saveCoordinator(trail deal.Trail) error {
	file := coordinatorFile{Version: formatVersion}
	for _, hash := range trail {
		file.Epochs = append(file.Epochs, hash.String())
	}
	text := encodeTOML("# The epochs of a cluster that brings legs to this server. The server writes this file.", file)
	return ReplaceFile(h.Path("coordinators", trail[0].String()+".toml"), text, 0o644)
}

// Coordinators returns what the home's server knows of the clusters that bring it legs. What it learns is saved.
func (h Home) Coordinators() (*deal.Coordinators, error) {
	files, err := os.ReadDir(h.Path("coordinators"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var trails []deal.Trail
	for _, file := range files {
		if name, isTOML := strings.CutSuffix(file.Name(), ".toml"); !isTOML || strings.HasPrefix(name, ".") {
			continue
		}
		trail, err := loadFile(h.Path("coordinators", file.Name()), parseCoordinator)
		if err != nil {
			return nil, err
		}
		trails = append(trails, trail)
	}
	return deal.NewCoordinators(trails, h.saveCoordinator), nil
}
