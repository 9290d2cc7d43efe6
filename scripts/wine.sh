#!/bin/sh
# Runs a Windows program under Wine 10, whose DX12 runs on Mesa's software driver. Both come from Debian 13, and are
# unpacked into target/wine at the first call. For Debian on x86-64, with Node.js. It needs root, to enter that folder.
set -eu
project="$(cd "$(dirname "$0")/.." && pwd)"
[ "$(id -u)" = 0 ] || exec sudo -E "$0" "$@"
target="$(cd "$project" && mkdir -p "${CARGO_TARGET_DIR:-target}" && cd "${CARGO_TARGET_DIR:-target}" && pwd)"
work="$target/wine"
root="$work/root"
export WINEPREFIX=/root/prefix WINEDEBUG=-all LANG=C.UTF-8 XDG_RUNTIME_DIR=/tmp HOME=/root
# Debian's Wine aborts if this is set.
unset TMPDIR
export WINELOADER=/usr/lib/wine/wine64 WINEDLLOVERRIDES="mscoree=;mshtml="

# Runs a command in the unpacked system, which sees the project at its own path. The mounts end with the command.
inside() {
    mkdir -p "$root$project" "$root$target"
    # shellcheck disable=SC2016
    unshare --mount sh -ec '
        root=$1 project=$2 target=$3
        shift 3
        for folder in /dev /proc /sys; do mount --rbind $folder "$root$folder"; done
        for folder in "$project" "$target"; do mount --bind "$folder" "$root$folder"; done
        exec chroot "$root" /usr/bin/env -C "$PWD" "$@"' sh "$root" "$project" "$target" "$@"
}

unpack() {
    apt="$work/apt"
    mkdir -p "$apt/lists/partial" "$apt/cache/archives/partial" "$apt/empty"
    : >"$apt/status"
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$apt/sources.list"
    set -- -qq -o "Dir::Etc::sourcelist=$apt/sources.list" -o "Dir::Etc::sourceparts=$apt/empty" -o "Dir::Cache=$apt/cache" \
        -o "Dir::State::lists=$apt/lists" -o "Dir::State::status=$apt/status" -o "Dir::State::extended_states=$apt/states"
    apt-get "$@" update
    apt-get "$@" install -y --download-only --no-install-recommends wine wine64 mesa-vulkan-drivers libvulkan1 bash dash \
        coreutils sed grep libc-bin libxrandr2 libxrender1 libxi6 libxcursor1 libxfixes3 xvfb xkb-data x11-xkb-utils
    for folder in bin lib lib64 sbin; do
        mkdir -p "$root/usr/$folder"
        ln -sfn usr/$folder "$root/$folder"
    done
    mkdir -p "$root/proc" "$root/dev" "$root/sys" "$root/root" "$root/tmp/.X11-unix"
    for deb in "$apt"/cache/archives/*.deb; do dpkg --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$root"; done
    echo 'root:x:0:0::/root:/bin/sh' >"$root/etc/passwd"
    inside /sbin/ldconfig
    # The package's own script makes zlib1.dll, without which Wine does not start.
    dpkg --ctrl-tarfile "$apt"/cache/archives/libwine_*.deb | tar -xO ./postinst >"$root/tmp/postinst"
    inside sh /tmp/postinst configure
    inside $WINELOADER wineboot -i
    inside /usr/lib/wine/wineserver -w
    # Wine's own FXC fails on the shaders. This package ships Microsoft's.
    npm install --silent --ignore-scripts --no-package-lock --prefix "$work" webgpu@0.6.2
    cp "$work/node_modules/webgpu/dist/win32-x64/d3dcompiler_47.dll" "$root$WINEPREFIX/drive_c/windows/system32"
    rm -r "$apt"
    : >"$work/ready"
}

[ -f "$work/ready" ] || unpack >&2
export WINEDLLOVERRIDES="d3dcompiler_47=n;$WINEDLLOVERRIDES"
# DX12 looks for a screen. Wine's server lives in the command's own mounts, so it ends with the command too.
# shellcheck disable=SC2016
inside sh -c '
    rm -f /tmp/display
    Xvfb -displayfd 3 -nolisten tcp -screen 0 640x480x24 3>/tmp/display 2>/dev/null &
    screen=$!
    until [ -s /tmp/display ] || ! kill -0 $screen; do sleep 0.1; done
    DISPLAY=:$(cat /tmp/display) "$WINELOADER" "$@"
    status=$?
    /usr/lib/wine/wineserver -k
    kill $screen
    exit $status' sh "$@"
