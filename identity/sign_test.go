package identity

import "testing"

// BenchmarkVerify gives the cost of one signature's check, alone and among 256.
func BenchmarkVerify(b *testing.B) {
	key, message := GenerateKey(), make([]byte, 32)
	signature := key.Sign(PurposeRequest, ClusterID{}, message)
	b.Run("alone", func(b *testing.B) {
		for b.Loop() {
			key.Public().Verify(PurposeRequest, ClusterID{}, message, signature)
		}
	})
	b.Run("batched", func(b *testing.B) {
		batch, size := NewBatch(256), 0
		for b.Loop() {
			batch.Add(key.Public(), PurposeRequest, ClusterID{}, message, signature)
			if size++; size%256 == 0 {
				batch.Verify()
				batch = NewBatch(256)
			}
		}
	})
}
