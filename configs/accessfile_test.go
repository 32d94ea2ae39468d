package configs

import (
	"runtime"
	"strings"
	"testing"
)

func TestAccessRulesAreRefusedWithLittleMemory(t *testing.T) {
	for name, text := range map[string]string{
		"nested lists": "grant = " + strings.Repeat("[", 1<<20),
		"a long list":  "grant = [" + strings.Repeat("1,", 1<<20) + "]",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := parseAccess([]byte(text))
		runtime.ReadMemStats(&after)
		used := after.TotalAlloc - before.TotalAlloc + max(after.StackSys, before.StackSys) - before.StackSys
		if err == nil || used > 100*uint64(len(text)) {
			t.Errorf("%s: %d MiB for a file of %d MiB: %.80v", name, used>>20, len(text)>>20, err)
		}
	}
}
