#!/bin/sh
# Runs the transform's and the codec's tests, golden files included, on the CPU's NEON path under qemu.
# For Debian on x86-64. Emulation is slow, so arguments can name the tests to run.
set -eu
cd "$(dirname "$0")/.."
target=aarch64-unknown-linux-gnu
. scripts/toolchain.sh
install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
use_target $target

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
# The emulated machine has no GPU, so the CPU stands in for it, and tests that need a device are left out.
export WAVEPACKETS_TEST_BACKEND=cpu
needs_a_device="--skip back_ends_agree --skip small_limits --skip apps_device"
# In full, the largest shapes and the random ones did not finish in half an hour of emulation.
too_slow="--skip inverse_recovers_large_awkward_shapes"
export PROPTEST_CASES="${PROPTEST_CASES:-8}"
set -- -- $needs_a_device $too_slow "$@"
# wgpu never runs here, and takes minutes to optimise.
for crate in naga wgpu wgpu-core wgpu-hal ash; do
    set -- --config "profile.release.package.$crate.opt-level=0" "$@"
done
cross test --release --no-default-features --no-fail-fast --target $target --target-dir "${CARGO_TARGET_DIR:-target}/cross" \
    --test transform --test grid --test codec "$@"
