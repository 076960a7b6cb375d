#!/bin/sh
# Leave a link at $1 to a go command that is new enough for go.mod.
set -eu

link=$1
fetched=1.26.8
wanted=$(sed -n 's/^go 1\.\([0-9]*\).*/\1/p' go.mod)

if ! command -v go >/dev/null; then
	"$(dirname "$0")/apt-install.sh" golang-go ca-certificates
fi
root=$(cd / && go env GOROOT)
have=$(cd / && go env GOVERSION | sed 's/^[^.]*\.\([0-9]*\).*/\1/')

if [ "$have" -lt "$wanted" ]; then
	# Toolchains are published as modules, which even a Go too old to switch by itself can fetch and verify.
	echo "Go 1.$have is too old: fetching Go $fetched as a module" >&2
	module=golang.org/toolchain@v0.0.1-go$fetched.$(cd / && go env GOHOSTOS)-$(cd / && go env GOHOSTARCH)
	(cd / && go mod download "$module")
	root=$(cd / && go env GOMODCACHE)/$module
	chmod -R a+x "$root/bin" "$root/pkg/tool"
fi
mkdir -p "$(dirname "$link")"
ln -sf "$root/bin/go" "$link"
