package client

import (
	"encoding/hex"
	"testing"
)

// Stores hold requests with these nonces, and a retry finds them only by making the same.
func TestGoldenRetryNonces(t *testing.T) {
	for skipped, want := range map[int]string{
		0: "6fb5c0d3d17b0d4be6179dd4555d5762",
		3: "1a02482c8300a8d9f8911034aab4fdcb",
	} {
		nonce := retryNonce("token", 2, skipped)
		if got := hex.EncodeToString(nonce[:]); got != want {
			t.Errorf("with %d records skipped, the nonce is %s, want %s", skipped, got, want)
		}
	}
}
