#!/bin/sh
# Builds the wheel, installs it in the environment under target/, and tests that. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
python() { scripts/python.sh python/tests/requirements.txt "$@"; }
wheels="${CARGO_TARGET_DIR:-target}/wheels"

rm -rf "$wheels"
python -m maturin build --release --features as-tested --out "$wheels"
python -m pip install --quiet --disable-pip-version-check --force-reinstall --no-deps "$wheels"/*.whl
python -m pytest --quiet "$@"
