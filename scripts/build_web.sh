#!/bin/sh
# Builds the library for the browser into web/page/pkg. With the argument "serve", it then serves the page.
set -eu
cd "$(dirname "$0")/.."
. scripts/toolchain.sh
target=wasm32-unknown-unknown
use_target $target
folder="${CARGO_TARGET_DIR:-target}/cross"
cross build --quiet --package wavepackets-web --lib --profile web --target $target --target-dir "$folder"
exec cargo run --quiet --package wavepackets-web --features site --bin site -- "$folder/$target/web/wavepackets_web.wasm" web/page "$@"
