#!/bin/sh
# Builds and lints the web page, and drives it in headless Chromium. It needs Node.js. CHROMIUM names the browser, if that
# is not the chromium on the PATH; on Debian it is installed if there is none.
set -eu
cd "$(dirname "$0")/.."
. scripts/toolchain.sh
[ -n "${CHROMIUM:-}" ] || command -v chromium >/dev/null || install chromium fonts-dejavu-core
scripts/build_web.sh
# The page is compared with the native command line and with the native experiment.
cargo test --release --no-run --quiet --test cli
cargo build --release --quiet --example compress_cube
WAVEPACKETS_BUILD="$(cd "${CARGO_TARGET_DIR:-target}" && pwd)"
export WAVEPACKETS_BUILD CHROMIUM="${CHROMIUM:-$(command -v chromium)}"
cd web
npm ci --silent --ignore-scripts
npm run --silent lint
node --test --test-reporter spec "$@" page.test.js
