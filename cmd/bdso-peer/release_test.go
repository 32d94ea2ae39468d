package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

const importer = `package main

import (
	"fmt"

	"github.com/bdso-project/bdso/node/client"
)

func main() { fmt.Println(client.IDOf([]byte("hello"))) }
`

// This builds the committed HEAD, and needs the module proxy.
func TestTheProductWorksOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	if os.Getenv("BDSO_TEST_RELEASE") == "" {
		t.Skip("set BDSO_TEST_RELEASE=1 to build a release, and install from git")
	}
	root, err := filepath.Abs("../..")
	check(t, err)
	dir := t.TempDir()
	const module = "github.com/bdso-project/bdso"
	run := func(want string, command ...string) string {
		t.Helper()
		cmd := exec.Command(command[0], command[1:]...)
		// The module's own path is fetched from a local git URL.
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "DIST="+dir, "GOBIN="+dir, "GOPRIVATE="+module, "GIT_ALLOW_PROTOCOL=file",
			"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+root+".insteadOf",
			"GIT_CONFIG_VALUE_0=https://"+module)
		out, err := cmd.CombinedOutput()
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v: %v\n%s", command, err, out)
		}
		return strings.TrimSpace(string(out))
	}
	name := "bdso-v9.9.9-" + runtime.GOOS + "-" + runtime.GOARCH
	run(name, filepath.Join(root, "release.sh"), "v9.9.9", runtime.GOOS+"/"+runtime.GOARCH)
	run("", "tar", "-xzf", name+".tar.gz")
	run("v9.9.9", filepath.Join(dir, name, "bdso-peer"), "version")
	run("Every result was right", filepath.Join(dir, name, "bdso-peer"), "demo")

	commit := run("", "git", "-C", root, "rev-parse", "HEAD")
	run("", "go", "install", module+"/cmd/bdso-peer@"+commit)
	run("Every result was right", filepath.Join(dir, "bdso-peer"), "demo")

	project := t.TempDir()
	check(t, os.WriteFile(filepath.Join(project, "main.go"), []byte(importer), 0o600))
	run("", "go", "-C", project, "mod", "init", "example.org/importer")
	run("", "go", "-C", project, "get", module+"/node/client@"+commit)
	run("bafkreibm6jg3ux5q", "go", "-C", project, "run", ".")
}
