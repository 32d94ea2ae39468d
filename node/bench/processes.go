package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/bdso-project/bdso/node/swarm"
)

var errNotInStep = errors.New("the servers did not get in step")

// processes is a throwaway cluster with a process for each server.
type processes struct {
	Config
	dir      swarm.Dir
	releases []func()
	// running is nil where a server is down.
	running []*exec.Cmd
}

func startProcesses(ctx context.Context, c Config) (_ *processes, err error) {
	base, release, err := swarm.ReservePorts()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "bdso-bench-")
	p := &processes{Config: c, dir: swarm.Dir(dir), releases: []func(){release}}
	if err == nil {
		hasNewKeys := slices.Contains(c.Works, "clients") // No rule could name them yet.
		_, err = p.dir.Init(swarm.Layout{Servers: c.Servers, BasePort: base, Ordered: true, Open: hasNewKeys})
	}
	if err == nil && c.Delay > 0 {
		var hidden int
		hidden, release, err = swarm.ReservePorts()
		if err == nil {
			p.releases = append(p.releases, release)
		}
		for i := 0; err == nil && i < c.Servers; i++ {
			err = p.slowDown(i, base+i, hidden+i)
		}
	}
	for i := 0; err == nil && i < c.Servers; i++ {
		p.running = append(p.running, nil)
		err = p.restart(i)
	}
	for i := 0; err == nil && i < c.Servers; i++ {
		if !p.lies(i) {
			err = p.awaitReady(ctx, i)
		}
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func (p *processes) name(i int) string { return fmt.Sprint("s", i+1) }
func (p *processes) lies(i int) bool   { return p.Lie != "" && i == p.Servers-1 }

// restart kills a server if it is running, and starts it.
func (p *processes) restart(i int) error {
	if err := p.kill(i); err != nil {
		return err
	}
	args := []string{"serve", "--home", string(p.dir.Home(p.name(i))), "--log-level", "error"}
	if p.lies(i) {
		args = []string{
			"swarm", "--home", string(p.dir.Client()), "--log-level", "error", "--dir", string(p.dir), "--only",
			p.name(i), "--byzantine", p.name(i) + "=" + string(p.Lie),
		}
	}
	cmd := exec.Command(p.Program, args...)
	cmd.Env = serverEnvironment()
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	p.running[i] = cmd
	return nil
}

func (p *processes) awaitReady(ctx context.Context, i int) error {
	for deadline := time.Now().Add(p.Timeout); ; time.Sleep(20 * time.Millisecond) {
		health := exec.CommandContext(ctx, p.Program, "health", "--home", string(p.dir.Home(p.name(i))))
		health.Env = serverEnvironment()
		if said, err := health.CombinedOutput(); err == nil || ctx.Err() != nil {
			return ctx.Err()
		} else if time.Now().After(deadline) {
			return fmt.Errorf("%s did not become ready: %s", p.name(i), said)
		}
	}
}

// serverEnvironment leaves out the BDSO_ settings, which are meant for the user's own server.
func serverEnvironment() []string {
	return slices.DeleteFunc(os.Environ(), func(setting string) bool { return strings.HasPrefix(setting, "BDSO_") })
}

func (p *processes) kill(i int) error {
	cmd := p.running[i]
	if cmd == nil {
		return nil
	}
	p.running[i] = nil
	err := cmd.Process.Kill()
	_ = cmd.Wait() // It reports the kill.
	return err
}

func (p *processes) freeze(i int) error { return freeze(p.running[i].Process) }

func (p *processes) close() (err error) {
	for i := range p.running {
		err = cmp.Or(err, p.kill(i))
	}
	for _, release := range p.releases {
		release()
	}
	return cmp.Or(err, os.RemoveAll(string(p.dir)))
}

func (p *processes) diskBytes(i int) (total int64) {
	// Files come and go as the store compacts, so errors are passed over.
	_ = filepath.WalkDir(string(p.dir.Home(p.name(i))), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}
