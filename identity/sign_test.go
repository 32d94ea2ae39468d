package identity

import "testing"

// BenchmarkVerify gives the cost of one signature's check, alone and among 256.
func BenchmarkVerify(b *testing.B) {
	key := GenerateKey()
	message := make([]byte, 32)
	signature := key.Sign(PurposeRequest, ClusterID{}, message)
	b.Run("alone", func(b *testing.B) {
		for b.Loop() {
			key.Public().Verify(PurposeRequest, ClusterID{}, message, signature)
		}
	})
	b.Run("batched", func(b *testing.B) {
		batch := NewBatch(256)
		size := 0
		for b.Loop() {
			batch.Add(key.Public(), PurposeRequest, ClusterID{}, message, signature)
			size++
			if size%256 == 0 {
				batch.Verify()
				batch = NewBatch(256)
			}
		}
	})
}
