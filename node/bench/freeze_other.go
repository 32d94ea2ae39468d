//go:build !unix

package bench

import (
	"errors"
	"os"
)

func freeze(*os.Process) error { return errors.New("this system cannot freeze a process") }
