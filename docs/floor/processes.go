package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"
)

// processes are the servers, each a copy of this program.
type processes struct {
	dir     string
	running []*exec.Cmd
}

// start runs one more server, until the context ends, and returns its address.
func (p *processes) start(ctx context.Context, s settings) (*peer.AddrInfo, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, program,
		"-serve", filepath.Join(p.dir, fmt.Sprint("s", len(p.running)+1)),
		fmt.Sprint("-window=", s.window), fmt.Sprint("-records=", s.records),
		fmt.Sprint("-per=", s.per), fmt.Sprint("-index=", s.index))
	cmd.Stderr = os.Stderr
	// Nothing is written to this pipe. The system closes it if this process is killed, which ends the server.
	if _, err := cmd.StdinPipe(); err != nil {
		return nil, err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.running = append(p.running, cmd)
	var address string
	if _, err := fmt.Fscanln(output, &address); err != nil {
		return nil, fmt.Errorf("a server did not start: %w", err)
	}
	return peer.AddrInfoFromString(address)
}

func (p *processes) close() error {
	for _, cmd := range p.running {
		_ = cmd.Process.Kill() // It may have ended already.
		_ = cmd.Wait()         // It reports the kill.
	}
	return os.RemoveAll(p.dir)
}
