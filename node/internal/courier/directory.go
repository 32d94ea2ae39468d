package courier

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/deal"
)

// The directory finds targets. It follows the home's list of clusters as that changes.
type directory struct {
	Config
	mu       sync.Mutex
	clusters map[identity.ClusterID]listed
}

// listed is the client of a cluster, and when the file that it was made from was written.
type listed struct {
	client   *client.Client
	modified time.Time
}

func (d *directory) own(id identity.ClusterID) int {
	return slices.IndexFunc(d.Targets, func(t client.Target) bool { return t.ID() == id })
}

func (d *directory) knows(id identity.ClusterID) bool {
	if d.own(id) >= 0 {
		return true
	}
	_, err := d.find(id)
	return err == nil
}

// A target has a client if it is a cluster.
type target struct {
	client.Target
	client *client.Client
}

// isBehind reports whether a promise says that it is from a later epoch than is known of here.
func (t target) isBehind(p deal.Promise) bool {
	return t.client != nil && p.Epoch() > t.client.Cluster().Epoch()
}

func (d *directory) find(id identity.ClusterID) (target, error) {
	if i := d.own(id); i >= 0 {
		return target{Target: d.Targets[i]}, nil
	}
	if id == d.Cluster.ID() && d.Client != nil {
		return target{d.Client.Target(), d.Client}, nil
	}
	var modified time.Time
	var err error
	if id != d.Cluster.ID() {
		var file fs.FileInfo
		file, err = os.Stat(d.Home.TargetPath(id))
		if err == nil {
			modified = file.ModTime()
		} else if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("the carrier's operator has not listed cluster %s", id)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	current, open := d.clusters[id]
	if open && (err != nil || !modified.Equal(current.modified)) {
		_ = current.client.Close()
		delete(d.clusters, id)
		open = false
	}
	if err == nil && !open {
		current, err = d.connect(id, modified)
	}
	if err != nil {
		return target{}, err
	}
	return target{current.client.Target(), current.client}, nil
}

func (d *directory) connect(id identity.ClusterID, modified time.Time) (l listed, err error) {
	cluster := d.Cluster
	if d.clusters == nil {
		return l, client.ErrClosed
	}
	if id != cluster.ID() {
		cluster, err = d.Home.Target(id)
		if err != nil {
			return l, err
		}
	}
	l.client, err = client.New(cluster, d.Key, client.WithClusterFile(d.Home.TargetPath(id)))
	if err == nil {
		l.modified = modified
		d.clusters[id] = l
	}
	return l, err
}

func (d *directory) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, l := range d.clusters {
		_ = l.client.Close()
	}
	d.clusters = nil
}
