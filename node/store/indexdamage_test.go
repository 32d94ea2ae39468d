package store

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"
)

func TestAnIndexFileThatIsCutShortWhileOpenIsCalledDamaged(t *testing.T) {
	s := mustOpen(t, t.TempDir(), nil)
	defer s.Close()
	s.index.fileAt = 1
	rng := rand.New(rand.NewPCG(7, 0))
	check(t, errors.Join(grow(s, rng), grow(s, rng)))
	check(t, os.Truncate(s.indexPath(s.index.files[0].number), 10))
	view := s.View()
	defer view.Close()
	view.Scan([]byte("s"), []byte("t"), func(_, _ []byte) bool { return true })
	if !errors.Is(view.Err(), ErrDamaged) {
		t.Errorf("got %v", view.Err())
	}
}
