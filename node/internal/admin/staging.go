package admin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/configs"
)

// A restore writes into this directory first. It lies inside the data directory, which may be a mount point or a
// link to another disk, and so can be filled but not replaced. While it is there, the data is not whole.
const stagingName = ".restoring"

// CheckRestored fails if a restore into the home is running, or was cut short.
func CheckRestored(home configs.Home) error {
	if _, err := os.Lstat(filepath.Join(home.DataPath(), stagingName)); err == nil {
		return fmt.Errorf("a restore into %s is running, or was cut short: let it finish, or empty that directory",
			home.DataPath())
	}
	return nil
}

// stage makes an empty staging directory. To clean up leaves the home as it was, but for what has been moved in.
func stage(home configs.Home) (dir string, cleanUp func(), _ error) {
	data := home.DataPath()
	dir = filepath.Join(data, stagingName)
	_, statErr := os.Lstat(data)
	if err := checkEmpty(data); err != nil {
		return "", nil, err
	}
	if err := configs.MakeDir(dir); err != nil {
		return "", nil, err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err != nil || !locked {
		return "", nil, errors.Join(fmt.Errorf("another restore into %s may be running", data), err)
	}
	cleanUp = func() {
		_ = lock.Close()
		if left, _ := os.ReadDir(configs.Home(dir).DataPath()); len(left) > 0 && checkEmpty(data) != nil {
			return // Only a part has been moved in, so the mark must stay.
		}
		_ = os.RemoveAll(dir)
		_ = configs.SyncDir(data)
		if errors.Is(statErr, fs.ErrNotExist) {
			_ = os.Remove(data) // That fails unless it is empty.
		}
	}
	earlier, _ := filepath.Glob(filepath.Join(dir, "*.toml")) // Of a restore that was killed.
	for _, path := range append(earlier, configs.Home(dir).DataPath()) {
		if err := os.RemoveAll(path); err != nil {
			cleanUp()
			return "", nil, err
		}
	}
	return dir, cleanUp, nil
}

// VoidPrefix begins the name of each directory, inside the data directory, that holds what a server has set aside.
const VoidPrefix = "void-"

// IsData reports whether an entry of a data directory is part of the stores.
func IsData(name string) bool {
	return name != "lost+found" && name != stagingName && !strings.HasPrefix(name, VoidPrefix)
}

func checkEmpty(data string) error {
	entries, err := os.ReadDir(data)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if IsData(entry.Name()) {
			return fmt.Errorf("%s is not empty: stop the server, and move what is in it away first", data)
		}
	}
	return err
}

// moveIn moves all that is in one directory into another.
func moveIn(from, to string) error {
	if err := checkEmpty(to); err != nil {
		return err
	}
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := os.Rename(filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())); err != nil {
			return err
		}
	}
	return configs.SyncDir(to)
}
