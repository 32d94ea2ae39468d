#!/usr/bin/env bash
# Builds release archives into dist/: ./release.sh VERSION [OS/ARCH...]
set -euo pipefail
cd "$(dirname "$0")"

version=${1:?usage: ./release.sh VERSION [OS/ARCH...]}
shift
[ $# -gt 0 ] || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
dist=${DIST:-dist}
mkdir -p "$dist"

for platform in "$@"; do
  os=${platform%/*} arch=${platform#*/}
  name=bdso-$version-$os-$arch
  rm -rf "${dist:?}/$name"
  mkdir -p "$dist/$name/configs"
  CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -o "$dist/$name/" \
    -ldflags "-s -w -X github.com/bdso-project/bdso/node.version=$version" ./cmd/bdso-peer
  cp -R LICENSE README.md docs "$dist/$name/"
  cp configs/alerts.yml configs/bdso-peer.service "$dist/$name/configs/"
  tar -C "$dist" -czf "$dist/$name.tar.gz" "$name"
  rm -r "${dist:?}/$name"
  echo "$dist/$name.tar.gz"
done

cd "$dist"
if command -v sha256sum >/dev/null; then sha256sum ./*.tar.gz; else shasum -a 256 ./*.tar.gz; fi >SHA256SUMS
