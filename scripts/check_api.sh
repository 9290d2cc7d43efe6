#!/bin/sh
# Fails if a program written against any release might no longer compile.
set -eu
cd "$(dirname "$0")/.."
releases="a5db62b adcf5cc"
checker=0.51.0

cargo semver-checks --version 2>/dev/null | grep -q " $checker\$" ||
    CARGO_PROFILE_DEV_DEBUG=false cargo install cargo-semver-checks --version "$checker" --locked --debug --force

# All descriptions are built in one folder, so that the dependencies are checked once.
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
describe() {
    rm -f "$CARGO_TARGET_DIR/doc/wavepackets.json"
    # rustdoc's JSON is not stable yet, which is all that RUSTC_BOOTSTRAP is for.
    RUSTC_BOOTSTRAP=wavepackets cargo rustdoc --quiet --locked --lib --manifest-path "$1/Cargo.toml" -- \
        -Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow
    mv "$CARGO_TARGET_DIR/doc/wavepackets.json" "$2"
}
describe . "$work/current.json"
for release in $releases; do
    git archive --prefix="$release/" "$release" | tar -xm -C "$work"
    describe "$work/$release" "$work/$release.json"
    cargo semver-checks --baseline-rustdoc "$work/$release.json" --current-rustdoc "$work/current.json" --release-type minor
    python3 scripts/check_signatures.py "$work/$release.json" "$work/current.json"
done
