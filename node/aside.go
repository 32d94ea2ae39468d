package node

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/node/internal/admin"
)

// Data that a change of members has made void goes into this directory, which is renamed once it has all of it. It lies
// inside the data directory, since that may be a mount point or a link to another disk.
const settingAside = admin.VoidPrefix + "unfinished"

// beginSettingAside has the server move its data away and learn afresh, when it next opens its stores.
func beginSettingAside(disk vfs.FS, data string) error {
	return cmp.Or(disk.MkdirAll(disk.PathJoin(data, settingAside), 0o700), syncDir(disk, data))
}

// finishSettingAside does nothing unless that has begun.
func finishSettingAside(disk vfs.FS, data string) error {
	into := disk.PathJoin(data, settingAside)
	if !exists(disk, into) {
		return nil
	}
	names, err := disk.List(data)
	for _, name := range names {
		if err == nil && admin.IsData(name) {
			err = disk.Rename(disk.PathJoin(data, name), disk.PathJoin(into, name))
		}
	}
	if err := cmp.Or(err, syncDir(disk, into), syncDir(disk, data)); err != nil {
		return err
	}
	aside := disk.PathJoin(data, fmt.Sprint(admin.VoidPrefix, time.Now().UnixMilli()))
	log.Warnf("the data that is void is now in %s, which is yours to delete", aside)
	return cmp.Or(disk.Rename(into, aside), syncDir(disk, data))
}

func exists(disk vfs.FS, path string) bool {
	_, err := disk.Stat(path)
	return err == nil
}

func syncDir(disk vfs.FS, dir string) error {
	d, err := disk.OpenDir(dir)
	if err != nil {
		return err
	}
	return cmp.Or(d.Sync(), d.Close())
}
