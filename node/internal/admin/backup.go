package admin

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

var backupJob = job{protocol: "/bdso/admin/backup/1.0.0", run: writeBackup}

// Backup writes the server's data and settings, as of one moment.
func (s Server) Backup(ctx context.Context, out io.Writer) error { return s.do(ctx, backupJob, out) }

func writeBackup(ctx context.Context, d Disks, _ string, out io.Writer) error {
	sum := sha256.New()
	w := &backupWriter{Writer: bufio.NewWriterSize(io.MultiWriter(out, sum), 64<<10)}
	_, _ = w.WriteString(backupHeader)
	if err := backUpFiles(w, d.Home); err != nil {
		return err
	}
	for i, s := range d.Stores {
		if err := backUpStore(ctx, w, sectionStore+byte(i), s); err != nil {
			return d.damaged(err)
		}
	}
	if err := cmp.Or(w.WriteByte(sectionEnd), w.Flush()); err != nil {
		return err
	}
	_, err := out.Write(sum.Sum(nil))
	return err
}

func backUpFiles(w *backupWriter, home configs.Home) error {
	names := settingsFiles(home)
	for _, dir := range clusterDirs {
		files, err := os.ReadDir(home.Path(dir))
		if err != nil && !isAbsent(home.Path(dir)) {
			return err
		}
		for _, file := range files {
			if name := dir + "/" + file.Name(); isClusterFile(name) {
				names = append(names, name)
			}
		}
	}
	for _, name := range names {
		if isAbsent(home.Path(name)) {
			continue
		}
		data, err := os.ReadFile(home.Path(name))
		if err != nil {
			return err
		}
		w.item(sectionFile, []byte(name), data)
	}
	return nil
}

// isAbsent is false for a link that leads nowhere, as to a disk that is not mounted.
func isAbsent(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// clusterDirs hold the files of other clusters. Without a coordinator's, its former members' votes would count again.
var clusterDirs = []string{"targets", "coordinators"}

// isClusterFile is true of just the names that a restore takes, so that no stray file spoils a backup.
func isClusterFile(name string) bool {
	matches, _ := path.Match("*/[0-9a-f]*.toml", name)
	return matches && slices.Contains(clusterDirs, path.Dir(name))
}

func backUpStore(ctx context.Context, w *backupWriter, section byte, s *store.Store) error {
	view := viewOf(ctx, s)
	defer view.Close()
	if err := replica.CheckLog(view); err != nil {
		return err
	}
	view.Dump(func(key, value []byte) bool { return w.item(section, key, value) })
	return view.Err()
}

// settingsFiles starts with the cluster file.
func settingsFiles(home configs.Home) []string {
	return []string{filepath.Base(home.ClusterPath()), filepath.Base(home.NodePath()), filepath.Base(home.AccessPath())}
}
