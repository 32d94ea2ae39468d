package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// progressDelay keeps the bar away from commands that end quickly.
const progressDelay = 300 * time.Millisecond

// progress is a bar on standard error. It shows only on a terminal, and only if
// results are not being printed to one meanwhile.
type progress struct {
	wanted bool
	label  string
	total  int64
	count  int64
	began  time.Time
	bar    *progressbar.ProgressBar
}

// newProgress returns the progress of total records, or of an unknown number if
// total is negative.
func newProgress(label string, total int64, printsResults bool) *progress {
	wanted := isTerminal(os.Stderr) && (!printsResults || !isTerminal(os.Stdout))
	return &progress{wanted: wanted, label: label, total: total, began: time.Now()}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func (p *progress) add(records int) {
	p.count += int64(records)
	if !p.wanted {
		return
	}
	if p.bar == nil && time.Since(p.began) > progressDelay {
		p.bar = progressbar.NewOptions64(p.total,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(p.label),
			progressbar.OptionShowCount(), progressbar.OptionShowIts(), progressbar.OptionSetItsString("records"),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
			progressbar.OptionSpinnerType(14), progressbar.OptionSetSpinnerChangeInterval(0))
	}
	if p.bar != nil {
		_ = p.bar.Set64(p.count)
	}
}

// set is for a task that finds its total out as it begins.
func (p *progress) set(done, total uint64) {
	p.total = int64(total)
	p.add(int(int64(done) - p.count))
}

func (p *progress) close() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
