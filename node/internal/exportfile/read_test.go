package exportfile

import (
	"errors"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
)

func TestAWrongVersionIsExplained(t *testing.T) {
	for version, words := range map[string]string{
		`"2"`: "whole number", `2.0`: "whole number", `1`: "no export of version 1", `3`: "upgrade",
	} {
		file := strings.Replace(sample(t, identity.PublicKey{}), `"version":2`, `"version":`+version, 1)
		_, err := Read(strings.NewReader(file), func(Record) error { return nil })
		if !errors.As(err, new(FormatError)) || !strings.Contains(err.Error(), words) {
			t.Errorf("version %s: %v", version, err)
		}
	}
}
