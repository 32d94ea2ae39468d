package input

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bdso-project/bdso/node/client"
)

// A Digested is a file that has been hashed.
type Digested struct {
	Path string
	client.Digest
}

// Digest hashes one file.
func Digest(ctx context.Context, path string) (client.Digest, error) {
	file, _, closeFile, err := Open(path)
	if err != nil {
		return client.Digest{}, err
	}
	defer closeFile()
	return client.DigestOf(cancellable{ctx, file})
}

type cancellable struct {
	ctx context.Context
	io.Reader
}

func (c cancellable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.Reader.Read(p)
}

// Digests hashes each file, and all that are in each folder, by name. It warns of what it passes over in a folder.
func Digests(ctx context.Context, paths []string, warn func(string)) (all []Digested, _ error) {
	for _, path := range paths {
		files, err := filesAt(path, warn)
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			digest, err := Digest(ctx, file)
			if err != nil {
				return nil, err
			}
			all = append(all, Digested{file, digest})
		}
	}
	return all, nil
}

// filesAt follows a link to a file, and within a folder none to another folder, which could lead round for ever.
func filesAt(root string, warn func(string)) (files []string, _ error) {
	if info, err := os.Stat(root); root == Stdin || err != nil || !info.IsDir() {
		return []string{root}, nil
	}
	const intoLink = string(filepath.Separator)
	err := filepath.WalkDir(root+intoLink, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
			warn(fmt.Sprintf("%s is neither a file nor a link to one, and is left out", path))
			return nil
		}
		if path == Stdin {
			path = "." + intoLink + path
		}
		files = append(files, path)
		return nil
	})
	if err == nil && len(files) == 0 {
		return nil, fmt.Errorf("the folder %s has no files in it", root)
	}
	return files, err
}
