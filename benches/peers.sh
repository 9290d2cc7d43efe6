#!/bin/sh
# Installs the peers, and runs one comparison with them. Each script says what it takes.
#     benches/peers.sh speed|udct|largest|compression|restoration|large|held_out|release|bindings|cluster ARGUMENTS...
set -eu
here=$(dirname "$0")
script="$here/${1:?name a comparison: speed, udct, largest, compression, restoration, large, held_out, release, bindings or cluster}.py"
shift
if [ "$script" = "$here/restoration.py" ]; then
    # pyseistr's build does not ask for NumPy, and its C uses a name that NumPy 2 has dropped.
    CFLAGS=-DNPY_IN_ARRAY=NPY_ARRAY_IN_ARRAY "$here/../scripts/python.sh" "$here/requirements.txt" \
        -m pip install --quiet --no-build-isolation pyseistr==0.0.4.4.2
fi
case "$script" in
*/bindings.py | */cluster.py | */largest.py)
    "$here/../scripts/python.sh" "$here/requirements.txt" -m pip install --quiet "$here/..[dask]" ;;
*/udct.py)
    "$here/../scripts/python.sh" "$here/requirements.txt" -m pip install --quiet "$here/.." torch==2.16.0 ;;
esac
exec "$here/../scripts/python.sh" "$here/requirements.txt" "$script" "$@"
