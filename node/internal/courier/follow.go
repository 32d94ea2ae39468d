package courier

import (
	"context"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
)

const (
	// followPause is how often the listed clusters are asked whether their members have changed, and followPatience how
	// long each has to answer.
	followPause    = time.Minute
	followPatience = 5 * time.Second
)

// FollowTargets keeps the files of the listed clusters up to date until the context ends. Otherwise a cluster that
// is brought no leg for a while could replace every member that is known of here.
func (c *Courier) FollowTargets(ctx context.Context) {
	for ctx.Err() == nil {
		listed, _ := c.Home.Targets() // A file that cannot be read shows as the problem of its legs.
		for _, cluster := range listed {
			c.follow(ctx, cluster)
		}
		select {
		case <-time.After(followPause):
		case <-ctx.Done():
		}
	}
}

func (c *Courier) follow(ctx context.Context, cluster *configs.Cluster) {
	if ctx.Err() != nil {
		return
	}
	asker, err := client.New(cluster, c.Key, client.WithClusterFile(c.Home.TargetPath(cluster.ID())),
		client.WithTimeout(followPatience))
	if err == nil {
		_, _ = asker.Update(ctx)
		_ = asker.Close()
	}
}
