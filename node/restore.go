package node

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/store"
)

// restoreBatch is how many bytes a restore writes between syncs.
const restoreBatch = 4 << 20

type restorer struct {
	// staging is a home inside the real one, in which all is written first.
	home, staging configs.Home
	files         []string
	stores        map[byte]*store.Store
	unsynced      int
}

// Restore fills a home's data directory from a backup, and adds the settings files that the home
// lacks. The home must have the server's key, and no data: nothing is ever overwritten. If the backup
// is damaged, the home is left as it was. The server then catches up and recovers by itself.
func Restore(home configs.Home, backup io.Reader) error {
	key, err := home.Key()
	if err != nil {
		return fmt.Errorf("a backup has no private key in it, and %w", err)
	}
	if entries, _ := os.ReadDir(home.DataPath()); len(entries) > 0 {
		return fmt.Errorf("%s is not empty: stop the server, and move that directory away first", home.DataPath())
	}
	dir, err := os.MkdirTemp(string(home), ".restore-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	r := &restorer{home: home, staging: configs.Home(dir), stores: map[byte]*store.Store{}}
	err = readBackup(backup, func(section byte, name, value []byte) error { return r.use(key, section, name, value) })
	for _, s := range r.stores {
		if err == nil {
			err = s.Commit()
		}
		err = cmp.Or(err, s.Close())
	}
	if err != nil {
		return err
	}
	return r.install(key)
}

func (r *restorer) use(key *identity.Key, section byte, name, value []byte) (err error) {
	if section == sectionFile {
		if isTarget, _ := path.Match("targets/[0-9a-f]*.toml", string(name)); !filepath.IsLocal(string(name)) || !isTarget && !slices.Contains(settingsFiles(r.home), string(name)) {
			return fmt.Errorf("the backup is damaged: it names the file %.80q", name)
		}
		r.files = append(r.files, string(name))
		return configs.ReplaceFile(r.staging.Path(string(name)), value, 0o644)
	}
	s := r.stores[section]
	if s == nil {
		owner, err := r.owner(key)
		if err != nil {
			return err
		}
		if s, err = store.Open(r.dirOf(section), owner, nil); err != nil {
			return err
		}
		s.StopWaiting()
		r.stores[section] = s
	}
	if s.Load(name, value); r.unsynced < restoreBatch {
		r.unsynced += len(name) + len(value)
		return nil
	}
	r.unsynced = 0
	return s.Commit()
}

func (r *restorer) dirOf(section byte) string {
	if section == sectionOrdered {
		return r.staging.OrderedPath()
	}
	return r.staging.DataPath()
}

// owner returns whom the restored stores must belong to: this key, in the home's cluster if it has one.
func (r *restorer) owner(key *identity.Key) (store.Owner, error) {
	cluster, err := r.home.Cluster()
	if errors.Is(err, fs.ErrNotExist) {
		cluster, err = r.staging.Cluster()
	}
	if err != nil {
		return store.Owner{}, err
	}
	return store.Owner{Cluster: cluster.ID(), Server: key.Public()}, nil
}

func (r *restorer) install(key *identity.Key) error {
	owner, err := r.owner(key)
	if err != nil {
		return err
	}
	// The backup has overwritten the owner's mark with its own, so this checks whose it is.
	s, err := store.OpenReadOnly(r.staging.DataPath(), owner)
	if err != nil {
		return errors.New(strings.Replace(err.Error(), "data directory "+r.staging.DataPath(), "the backup", 1))
	}
	if err := s.Close(); err != nil {
		return err
	}
	if err := configs.CreateFile(recoverPath(r.staging), nil, 0o644); err != nil {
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
	if err := os.Remove(r.home.DataPath()); err != nil && !errors.Is(err, fs.ErrNotExist) { // It is empty, if it is there.
		return err
	}
	return cmp.Or(os.Rename(r.staging.DataPath(), r.home.DataPath()), configs.SyncDir(string(r.home)))
}
