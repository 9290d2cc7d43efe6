#!/bin/sh
# Runs Python in an environment under target/ that has the packages of a requirements file.
#     scripts/python.sh REQUIREMENTS.txt ARGUMENTS...
set -eu
environment="$(cd "$(dirname "$0")/.." && pwd)/target/python"
[ -x "$environment/bin/pip" ] || python3 -m venv "$environment"
"$environment/bin/pip" install --quiet --disable-pip-version-check --requirement "$1"
shift
exec "$environment/bin/python" "$@"
