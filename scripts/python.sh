#!/bin/sh
# Runs Python in an environment under target/ that has the packages of a requirements file.
#     scripts/python.sh REQUIREMENTS.txt ARGUMENTS...
set -eu
environment="$(cd "$(dirname "$0")/.." && pwd)/target/python"
programs="$environment/$([ "${OS:-}" = Windows_NT ] && echo Scripts || echo bin)"
[ -e "$programs/pip" ] || [ -e "$programs/pip.exe" ] || python3 -m venv "$environment"
export PATH="$programs:$PATH"
python -m pip install --quiet --disable-pip-version-check --requirement "$1"
shift
exec python "$@"
