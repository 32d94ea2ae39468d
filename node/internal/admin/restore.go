package admin

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/store"
)

// restoreBatch is how many bytes a restore writes between syncs.
const restoreBatch = 4 << 20

type restorer struct {
	// staging is a home inside the real one's data directory, in which all is written first.
	home, staging configs.Home
	key           *identity.Key
	files         []string
	stores        map[byte]*store.Store
	unsynced      int
}

// Restore fills a home's data directory from a backup. If that is damaged, the home is left as it was.
func Restore(home configs.Home, backup io.Reader) error {
	key, err := home.Key()
	if err != nil {
		return fmt.Errorf("a backup has no private key in it, and %w", err)
	}
	dir, cleanUp, err := stage(home)
	if err != nil {
		return err
	}
	defer cleanUp()
	r := &restorer{key: key, home: home, staging: configs.Home(dir), stores: map[byte]*store.Store{}}
	err = readBackup(backup, r.use)
	for _, s := range r.stores {
		if err == nil {
			err = s.Commit()
		}
		err = cmp.Or(err, s.Close())
	}
	if err != nil {
		return err
	}
	return r.install()
}

func (r *restorer) use(section byte, name, value []byte) error {
	if section == sectionFile {
		return r.stageFile(string(name), value)
	}
	s, err := r.storeOf(section)
	if err != nil {
		return err
	}
	s.Load(name, value)
	if r.unsynced < restoreBatch {
		r.unsynced += len(name) + len(value)
		return nil
	}
	r.unsynced = 0
	return s.Commit()
}

// stageFile takes only the names that a backup can have, so that a forged one cannot write elsewhere.
func (r *restorer) stageFile(name string, data []byte) error {
	isSettings := slices.Contains(settingsFiles(r.home), name)
	if !filepath.IsLocal(name) || !isClusterFile(name) && !isSettings {
		return fmt.Errorf("the backup is damaged: it names the file %.80q", name)
	}
	r.files = append(r.files, name)
	return configs.ReplaceFile(r.staging.Path(name), data, 0o644)
}

func (r *restorer) storeOf(section byte) (*store.Store, error) {
	if s := r.stores[section]; s != nil {
		return s, nil
	}
	owner, err := r.owner()
	if err != nil {
		return nil, err
	}
	s, err := store.Open(r.dirOf(section), owner, nil)
	if err != nil {
		return nil, err
	}
	s.StopWaiting() // A full disk is then an error.
	r.stores[section] = s
	return s, nil
}

func (r *restorer) dirOf(section byte) string {
	if section == sectionOrdered {
		return r.staging.OrderedPath()
	}
	return r.staging.DataPath()
}

// owner returns whom the restored stores must belong to: this key, in the home's cluster if it has one.
func (r *restorer) owner() (store.Owner, error) {
	cluster, err := r.home.Cluster()
	if errors.Is(err, fs.ErrNotExist) {
		cluster, err = r.staging.Cluster()
	}
	if err != nil {
		return store.Owner{}, err
	}
	return store.Owner{Cluster: cluster.ID(), Server: r.key.Public()}, nil
}

func (r *restorer) install() error {
	owner, err := r.owner()
	if err != nil {
		return err
	}
	// The backup has overwritten the owner's mark with its own, so this checks whose it is.
	s, err := store.OpenReadOnly(r.staging.DataPath(), owner)
	if _, isOthers := errors.AsType[*store.OwnerError](err); isOthers {
		if me, homeErr := membership.Load(r.home); homeErr == nil {
			s, err = me.OpenReadOnly(r.staging.DataPath(), nil)
		} else {
			err = fmt.Errorf("%w. If that is this member's former key, run `bdso-peer join` first", err)
		}
	}
	if err != nil {
		return errors.New(strings.Replace(err.Error(), "data directory "+r.staging.DataPath(), "the backup", 1))
	}
	if err := s.Close(); err != nil {
		return err
	}
	if err := configs.CreateFile(replication.RecoverPath(r.staging), nil, 0o644); err != nil {
		return err
	}
	for _, name := range r.files {
		data, err := os.ReadFile(r.staging.Path(name))
		if err == nil {
			err = configs.CreateFile(r.home.Path(name), data, 0o644)
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	if backedUp, err := r.staging.Cluster(); err == nil { // The data may be of a later epoch than the home's own file.
		if err := configs.UpdateCluster(r.home.ClusterPath(), backedUp); err != nil {
			return err
		}
	}
	return moveIn(r.staging.DataPath(), r.home.DataPath())
}
