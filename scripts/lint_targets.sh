#!/bin/sh
# Lints the code for Windows, macOS and the browser.
set -eu
cd "$(dirname "$0")/.."
. scripts/toolchain.sh
lint() {
    target=$1
    shift
    use_target "$target"
    cross clippy --quiet --target "$target" --target-dir "${CARGO_TARGET_DIR:-target}/cross" "$@" -- -D warnings
    echo "$target has no warning"
}
lint x86_64-pc-windows-gnu --all-targets
# The tests depend on a crate with assembly code, which only Apple's compiler builds.
lint aarch64-apple-darwin --lib --bins
lint wasm32-unknown-unknown --package wavepackets-web --package wavepackets --lib --no-default-features
cargo clippy --quiet --package wavepackets-web --features site -- -D warnings
