package bench

import (
	"fmt"
	"os"

	"github.com/prometheus/procfs"
)

// usage is what the client and its own servers have used. It is zero where there is no /proc.
type usage struct{ cpuSeconds, serverMiB, clientMiB float64 }

// pids returns the client's process, then those of the correct servers.
func (b *bench) pids() []int {
	pids := []int{os.Getpid()}
	if b.servers != nil {
		for i, cmd := range b.servers.running {
			if cmd != nil && !b.servers.lies(i) {
				pids = append(pids, cmd.Process.Pid)
			}
		}
	}
	return pids
}

func (b *bench) usage() (u usage) {
	for i, pid := range b.pids() {
		process, err := procfs.NewProc(pid)
		if err != nil {
			continue
		}
		stat, _ := process.Stat()
		status, _ := process.NewStatus()
		u.cpuSeconds += stat.CPUTime()
		if peak := float64(status.VmHWM) / (1 << 20); i == 0 {
			u.clientMiB = peak
		} else {
			u.serverMiB = max(u.serverMiB, peak)
		}
	}
	return u
}

// resetPeaks makes Linux measure peak memory from now. If it will not, a peak can only read too high.
func (b *bench) resetPeaks() {
	for _, pid := range b.pids() {
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte("5"), 0)
	}
}
