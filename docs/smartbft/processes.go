package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
)

// processes are the servers, each a copy of this program.
type processes struct {
	dir     string
	running []*exec.Cmd
	// inputs stay open. The system closes them if this process is killed, which ends the servers.
	inputs []io.Writer
	ports  []int
}

// start runs the servers until the context ends, and tells each where the others are.
func (p *processes) start(ctx context.Context) error {
	for id := serverID(1); id <= serverCount; id++ {
		if err := p.startOne(ctx, id); err != nil {
			return fmt.Errorf("server %d did not start: %w", id, err)
		}
	}
	for _, input := range p.inputs {
		for _, port := range p.ports {
			if _, err := fmt.Fprintln(input, port); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *processes) startOne(ctx context.Context, id serverID) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	dir := filepath.Join(p.dir, fmt.Sprint("s", id))
	cmd := exec.CommandContext(ctx, program, "-serve", fmt.Sprint(id), "-dir", dir)
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	p.running = append(p.running, cmd)
	var port int
	if _, err := fmt.Fscanln(output, &port); err != nil {
		return err
	}
	p.inputs = append(p.inputs, input)
	p.ports = append(p.ports, port)
	return nil
}

func (p *processes) close() error {
	for _, cmd := range p.running {
		_ = cmd.Process.Kill() // It may have ended already.
		_ = cmd.Wait()         // It reports the kill.
	}
	return os.RemoveAll(p.dir)
}
