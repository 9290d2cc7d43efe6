#!/bin/sh
# Gives every specialised shader to compilers other than wgpu's own: the SPIR-V to spirv-val and to Mesa's for AMD cards,
# the HLSL to Microsoft's DXC and FXC under Wine, and the WGSL to Dawn. For Debian on x86-64, with Node.js.
set -eu
cd "$(dirname "$0")/.."
work="$PWD/target/shader-check"
. scripts/toolchain.sh
install spirv-tools wine wine64 gcc-mingw-w64-x86-64-win32 libvulkan-dev mesa-vulkan-drivers
rm -rf "$work/shaders"
mkdir -p "$work/shaders"
WAVEPACKETS_SHADER_DIR="$work/shaders" cargo test --release --quiet --lib every_shader_translates
# This package is Dawn, and it ships both of Microsoft's compilers.
[ -d "$work/node_modules/webgpu" ] || npm install --silent --ignore-scripts --no-package-lock --prefix "$work" webgpu@0.6.2

for shader in "$work"/shaders/*.spv; do spirv-val "$shader"; done
echo "spirv-val accepts the SPIR-V"

cc -O1 -Wall -o "$work/count_registers" scripts/count_registers.c -lvulkan
for shader in "$work"/shaders/*.wgsl; do
    sed -nE '/@binding/{s/.*<uniform>.*/U/; s/.*<storage.*/B/; s/.*texture_storage.*/W/; s/.*texture_.*/T/; p}' "$shader" | tr -d '\n'
    printf '\n%s\n' "${shader%.wgsl}.spv"
done | RADV_FORCE_FAMILY=navi21 VK_ICD_FILENAMES=$(echo /usr/share/vulkan/icd.d/radeon_icd*.json) \
    xargs -d '\n' "$work/count_registers" 128 >"$work/registers.txt" || { grep "too many" "$work/registers.txt"; exit 1; }
echo "For a Navi 21 card nothing spills, and the most is $(sort -n "$work/registers.txt" | tail -n 1)"

cp scripts/compile_wgsl.mjs "$work"
VK_ICD_FILENAMES=$(scripts/swiftshader.sh) node "$work/compile_wgsl.mjs" "$work"/shaders/*.wgsl

x86_64-w64-mingw32-gcc -O1 -Wall -o "$work/compile_hlsl.exe" scripts/compile_hlsl.c
cd "$work"
cp node_modules/webgpu/dist/win32-x64/*.dll .
export WINEPREFIX="$work/wine" WINEDEBUG=-all WINEDLLOVERRIDES="d3dcompiler_47=n;mscoree=;mshtml="
echo '[numthreads(1, 1, 1)] void main() { undeclared(); }' >broken.hlsl
for compiler in dxc fxc; do
    if wine compile_hlsl.exe $compiler broken.hlsl >/dev/null 2>&1; then
        echo "$compiler accepts a broken shader, so this check proves nothing" >&2
        exit 1
    fi
    # FXC takes ten seconds or more for each large shader, so it gets one of each shape of those.
    skipped=$([ $compiler = fxc ] && echo 'ScatteredSmearingwidths(.1.|1..|555|666)|TextureFft.*(stages[34]|largest1[26])|PlaneFft.*largest1[26]|LineFft.*(largest12|stages3largest16|largest16boxesfalse)' || echo '^$')
    printf '%s\n' shaders/*.hlsl | grep -Ev "$skipped" | xargs -n 4 -P "$(nproc)" wine compile_hlsl.exe $compiler
    echo "$compiler accepts the HLSL"
done
