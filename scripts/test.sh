#!/bin/sh
# Runs the tests. They need a GPU adapter, so on Linux a software one is installed if there is none.
# WAVEPACKETS_TEST_BACKEND chooses another back end than the platform's own.
# Arguments go to cargo test, and Python's tests are then left out.
set -eu
cd "$(dirname "$0")/.."

if [ "$(uname)" = Linux ]; then
    # Mesa complains without it.
    export XDG_RUNTIME_DIR="${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}"
    backend="${WAVEPACKETS_TEST_BACKEND:-vulkan}"
    # The tests' own build of the binary, so that nothing is compiled twice.
    cargo test --release --no-run --test cli
    devices=$("${CARGO_TARGET_DIR:-target}/release/wavepackets" devices)
    if ! echo "$devices" | grep -q "^$backend "; then
        echo "There is no $backend adapter: installing Mesa's software driver, which runs the shaders on the CPU."
        root=$([ "$(id -u)" = 0 ] || echo sudo)
        if command -v apt-get >/dev/null; then
            packages=$([ "$backend" = gl ] && echo libegl1 libegl-mesa0 libgl1-mesa-dri || echo mesa-vulkan-drivers libvulkan1)
            $root apt-get update -qq
            # shellcheck disable=SC2086
            $root apt-get install -y -qq $packages
        elif command -v dnf >/dev/null; then
            $root dnf install -y mesa-vulkan-drivers vulkan-loader mesa-libEGL mesa-dri-drivers
        elif command -v pacman >/dev/null; then
            $root pacman -S --needed --noconfirm vulkan-swrast vulkan-icd-loader mesa
        else
            echo "Install Mesa's lavapipe and the Vulkan loader with your package manager, then run this again." >&2
            exit 1
        fi
    fi
fi
cargo test --release "$@"
if [ $# = 0 ]; then
    scripts/test_python.sh
fi
