# shellcheck shell=sh
# Sourced by the scripts that build for another system, from the root of the project.

# Runs a command as root.
as_root() { $([ "$(id -u)" = 0 ] || echo sudo) "$@"; }

# Installs Debian packages.
install() {
    as_root apt-get update -qq
    as_root apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Makes `cross` work for a target: with rustup's standard library for it, or else, on a Debian that cannot reach
# rustup's server, with one that is built from Debian's source.
use_target() {
    build_std=
    toolchain="$(mkdir -p "${CARGO_TARGET_DIR:-target}" && cd "${CARGO_TARGET_DIR:-target}" && pwd)/toolchain"
    if [ ! -x "$toolchain/usr/bin/rustc" ]; then
        rustup target list --installed | grep -qx "$1" || rustup target add "$1" && return
        grep -qsx ID=debian /etc/os-release
        echo "rustup cannot fetch $1, so Debian's compiler is unpacked into $toolchain."
        mkdir -p "$toolchain/debs"
        as_root apt-get update -qq
        packages="rustc-web rust-web-src rust-web-clippy libstd-rust-web-dev"
        # shellcheck disable=SC2086
        missing=$(apt-get install -s --no-install-recommends $packages | awk '/^Inst/ {print $2}')
        # shellcheck disable=SC2086
        (cd "$toolchain/debs" && apt-get download -qq $packages $missing && for deb in *.deb; do dpkg -x "$deb" ..; done)
    fi
    rust_lld="$(rustc --print sysroot)/lib/rustlib/$(rustc --print host-tuple)/bin/rust-lld"
    build_std=-Zbuild-std=std,panic_$([ "$1" = wasm32-unknown-unknown ] && echo abort || echo unwind)
}

# Runs a cargo command with the compiler that `use_target` has chosen.
cross() {
    if [ -z "$build_std" ]; then
        cargo "$@"
        return
    fi
    words=$1
    shift
    if [ "$words" = clippy ]; then
        set -- "$toolchain/usr/bin/cargo-clippy" clippy "$build_std" "$@"
    else
        set -- cargo "$words" "$build_std" "$@"
    fi
    CARGO="$(rustup which cargo)" RUSTC="$toolchain/usr/bin/rustc" RUSTC_BOOTSTRAP=1 \
        CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER="$rust_lld" \
        LD_LIBRARY_PATH="$toolchain/usr/lib:$toolchain/usr/lib/x86_64-linux-gnu" "$@"
}
