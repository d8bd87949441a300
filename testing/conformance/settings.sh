# shellcheck shell=bash
# The other scripts source this file. It defines the paths in the cache, and how to run Go.
here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
CONFORMANCE_DIR=$(realpath --canonicalize-missing "${CONFORMANCE_DIR:-$here/../../target/conformance}")
export CONFORMANCE_DIR ETCD_BIN=$CONFORMANCE_DIR/etcd-bin
export GOPATH=$CONFORMANCE_DIR/sources/usr/share/gocode

# Runs the fetched Go, in GOPATH mode as Debian's packages need.
fetched_go() {
    local root=$CONFORMANCE_DIR/go-bin/go
    GOROOT=$root GOCACHE=$CONFORMANCE_DIR/go-cache GO111MODULE=off GOFLAGS='' GOTOOLCHAIN=local CGO_ENABLED=0 \
        "$root/bin/go" "$@"
}
