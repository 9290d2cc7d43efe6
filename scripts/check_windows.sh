#!/bin/sh
# Builds for Windows, and runs under Wine: the tests of the codec, the files and the command line, and on DX12 the check
# of every kind of shader and the paper's experiment. For Debian on x86-64, with Node.js. It takes about half an hour.
set -eu
cd "$(dirname "$0")/.."
. scripts/toolchain.sh
target=x86_64-pc-windows-gnu
command -v x86_64-w64-mingw32-gcc >/dev/null || install gcc-mingw-w64-x86-64-win32
use_target $target
folder="$(mkdir -p "${CARGO_TARGET_DIR:-target}" && cd "${CARGO_TARGET_DIR:-target}" && pwd)/cross"

if [ -n "$build_std" ]; then
    # Building the standard library leaves out this target's two start-up objects.
    objects="$toolchain/usr/lib/rustlib/$target/lib"
    mkdir -p "$objects"
    for name in rsbegin rsend; do
        [ -f "$objects/$name.o" ] || RUSTC_BOOTSTRAP=1 LD_LIBRARY_PATH="$toolchain/usr/lib:$toolchain/usr/lib/x86_64-linux-gnu" \
            "$toolchain/usr/bin/rustc" --target $target --emit=obj -O -o "$objects/$name.o" "$toolchain"/usr/src/rustc-*/library/rtstartup/$name.rs
    done
fi

export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER="$PWD/scripts/wine.sh"
set -- --profile emulated --target $target --target-dir "$folder"
# FXC takes seconds for each shader, so the CPU stands in for the GPU here, and DX12 has its turn below.
WAVEPACKETS_TEST_BACKEND=cpu cross test "$@" --no-fail-fast --test codec --test files --test cli -- --skip pass_their_check
cross build "$@" --example compress_cube

programs="$folder/$target/emulated"
scripts/wine.sh "$programs/wavepackets.exe" devices --check --backend dx12
# The experiment must reach the same SNRs on DX12 as on the CPU.
experiment() {
    scripts/wine.sh "$programs/examples/compress_cube.exe" tests/golden/v1/cosines.npy "$1" "$folder/$1.png" | grep -o 'CR .* dB'
}
on_dx12=$(experiment dx12)
echo "$on_dx12"
[ "$on_dx12" = "$(experiment cpu)" ]
echo "Passed"
