#!/bin/sh
# Runs Python's tests with the least versions of its dependencies, on the wheel that test_python.sh has built.
set -eu
cd "$(dirname "$0")/.."
work="${CARGO_TARGET_DIR:-target}"

python3 -m venv --clear "$work/python-least"
python="$work/python-least/bin/python"
install() { "$python" -m pip install --quiet --disable-pip-version-check "$@"; }

install --requirement python/tests/least.txt "$work"/wheels/*.whl
"$python" -m pytest --quiet -k "not gpu and not pylops" --ignore python/tests/test_pylops.py --ignore python/tests/test_released.py
# PyLops itself needs NumPy 2.
install pylops==2.9.0 numpy==2.0.0 spgl1
"$python" -m pytest --quiet -k pylops
