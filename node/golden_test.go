package node_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"testing"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
)

// goldenBackup is the release's backup of a one-server cluster's file, and of a store with one key
// besides its owner's mark. Operators keep such files, so a difference is a bug in the code.
const goldenBackup = "" +
	"6264736f206261636b757020310a010c636c75737465722e746f6d6ca30176657273696f6e203d20310a6e6f6e636520" +
	"3d20273030303130323033303430353036303730383039306130623063306430653066270a5b5b6d656d6265725d5d0a" +
	"6964203d2027313244334b6f6f57506a63655172537764575850794c4c65414252586d75717436395267337342596255" +
	"314e6674394879513658270a616464726573736573203d205b272f6970342f3132372e302e302e312f7463702f31275d" +
	"0a0206006f776e657244000000029dadabacf1e96c8e6716bed7a3ae9cedbac4febb61f719e0590d8b36a848ae23cecc" +
	"1507dc1ddd7295951c290888f095adb9044d1b73d696e6df065d683bd4fc02047e6b65790576616c7565007168670a11" +
	"d7a6e972532f48b8df54e494e739473c27da69b174bb14d985391b"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestGoldenBackupRestoresAndIsWrittenAgainAlike(t *testing.T) {
	backup, err := hex.DecodeString(goldenBackup)
	check(t, err)
	home := configs.Home(t.TempDir())
	check(t, home.CreateKey(identity.KeyFromSeed([32]byte{1})))
	check(t, node.Restore(home, bytes.NewReader(backup)))

	var again bytes.Buffer
	check(t, node.Backup(t.Context(), node.Config{Home: home}, &again))
	// Only the store's format, and so the checksum at the end, may differ.
	want := bytes.Replace(backup, []byte("ownerD\x00\x00\x00\x02"), []byte("ownerD\x00\x00\x00\x03"), 1)
	want = want[:len(want)-sha256.Size]
	checksum := sha256.Sum256(want)
	want = append(want, checksum[:]...)
	if !bytes.Equal(again.Bytes(), want) {
		t.Errorf("the backup is %q\nbut should be %q", again.Bytes(), want)
	}
}
