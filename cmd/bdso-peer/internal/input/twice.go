package input

import (
	"context"
	"io"
	"math"
	"os"
)

// OpenTwice opens a file that is to be checked before it is used. Each call of fromStart reads it anew. A pipe is first
// copied to a temporary file.
func OpenTwice(ctx context.Context, path string) (fromStart func() io.Reader, name string, closeFile func(), _ error) {
	file, name, closeFile, err := Open(path)
	if err != nil {
		return nil, "", nil, err
	}
	if isPipe(path) {
		defer closeFile()
		file, closeFile, err = spool(ctx, file)
	}
	if err != nil {
		return nil, "", nil, err
	}
	start, _ := file.Seek(0, io.SeekCurrent)
	return func() io.Reader {
		return cancellable{ctx, io.NewSectionReader(file, start, math.MaxInt64-start)}
	}, name, closeFile, nil
}

func spool(ctx context.Context, pipe *os.File) (_ *os.File, remove func(), _ error) {
	copied, err := os.CreateTemp("", "bdso-input-")
	if err != nil {
		return nil, nil, err
	}
	_ = os.Remove(copied.Name()) // Where that works on an open file, nothing is left however the command ends.
	remove = func() {
		_ = copied.Close()
		_ = os.Remove(copied.Name())
	}
	_, err = io.Copy(copied, cancellable{ctx, pipe})
	if err == nil {
		_, err = copied.Seek(0, io.SeekStart)
	}
	if err != nil {
		remove()
		return nil, nil, err
	}
	return copied, remove, nil
}
