#!/bin/sh
# Unpacks SwiftShader, a second software Vulkan driver, from Debian's Chromium into target/, and
# prints the value for VK_ICD_FILENAMES.
set -eu
folder="$(cd "$(dirname "$0")/.." && pwd)/target/swiftshader"
manifest="$folder/usr/lib/chromium/vk_swiftshader_icd.json"
if [ ! -f "$manifest" ]; then
    mkdir -p "$folder"
    (cd "$folder" && apt-get download -qq chromium-common && dpkg -x chromium-common_*.deb . && rm chromium-common_*.deb) >&2
fi
echo "$manifest"
