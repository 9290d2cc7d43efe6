"""Checks the command line against segyio, on a folder of public SEG-Y and SU files.

    check_segy.py BINARY FOLDER

FOLDER/expected.tsv has segyio's reading of each file, and a note that says which must be refused.
"""

import csv
import json
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import segyio
from numpy.typing import NDArray


def run(*arguments: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.argv[1], *map(str, arguments), "--json"], capture_output=True, text=True, check=False)


def succeed(*arguments: object) -> Any:
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def by_segyio(path: Path, endian: str) -> NDArray[Any]:
    opener = segyio.su.open if path.suffix == ".su" else segyio.open
    with opener(path, ignore_geometry=True, endian=endian) as file:
        return np.array(file.trace.raw[:], "f8")


def records(data: bytes, info: Any) -> tuple[bytes, NDArray[np.uint8], NDArray[np.uint8]]:
    """The file's headers, and each trace's headers and sample bytes, counted from the end of the file."""
    extra = struct.unpack(">H", data[3506:3508])[0] if "revision 2" in info["kind"] else 0
    width = 4 if info["sample_format"] == "ibm" else int(info["sample_format"][1:]) // 8
    header = 240 * (1 + extra)
    start = len(data) - info["traces"] * (header + width * info["samples"])
    assert start == 0 or start % 3200 == 400, "the traces do not start after whole text headers"
    traces = np.frombuffer(data[start:], np.uint8).reshape(info["traces"], -1)
    return data[:start], traces[:, :header], traces[:, header:]


def by_the_standard(samples: NDArray[np.uint8], form: str) -> NDArray[Any]:
    """Big-endian IBM or 3-byte samples: those of the files that segyio cannot read."""
    digits = samples.reshape(-1, 4 if form == "ibm" else 3).astype("i8")
    low = digits[:, -3] << 16 | digits[:, -2] << 8 | digits[:, -1]
    if form == "ibm":
        return np.asarray(np.where(digits[:, 0] > 127, -low, low) * 16.0 ** (digits[:, 0] % 128 - 70))
    return np.asarray(low - (low >> 23 << 24))


def check(path: Path, expected: dict[str, str], folder: Path) -> str:
    if "refuse" in expected["note"]:
        result = run("info", path)
        assert result.returncode == 1 and ("damaged" in result.stderr or "no traces" in result.stderr), result.stderr
        return "refused"
    info, cube, packed, back = succeed("info", path), folder / "a.npy", folder / "a.wpk", folder / f"b{path.suffix}"
    for name in ("traces", "samples"):
        assert expected[name] in ("-", str(info[name])), name
    if expected["inline_crossline_offset_time"] != "-":
        inlines, crosslines, offsets, times = map(int, expected["inline_crossline_offset_time"].split("x"))
        sides = [inlines * crosslines, offsets, times] if offsets > 1 else [inlines, crosslines, times]
        assert [1, *info["shape"]][-3:] == sides, info["shape"]

    succeed("convert", path, cube, "--force")
    values, (prefix, headers, samples) = np.load(cube).astype("f8"), records(path.read_bytes(), info)
    readable = expected["sum_abs"] != "-"
    theirs = by_segyio(path, info["byte_order"]) if readable else by_the_standard(samples, info["sample_format"])
    assert np.allclose(np.sort(values[values != 0]), np.sort(theirs[theirs != 0]), rtol=1e-6, atol=0), "samples"
    assert not readable or np.isclose(abs(values).sum(), float(expected["sum_abs"]), rtol=1e-6), "sum"

    bound = 0.01 * abs(values).max()
    succeed("compress", path, packed, "--max-error", bound, "--force")
    succeed("decompress", packed, back, "--force")
    new_prefix, new_headers, _ = records(back.read_bytes(), info)
    assert new_prefix == prefix and np.array_equal(new_headers, headers), "headers"
    assert not readable or abs(by_segyio(back, info["byte_order"]) - theirs).max() <= bound, "error"
    return str(info["geometry"])


def check_new_file(folder: Path) -> None:
    cube = np.random.default_rng(1).standard_normal((4, 5, 6)).astype("f4")
    np.save(folder / "new.npy", cube)
    succeed("convert", folder / "new.npy", folder / "new.sgy")
    assert np.array_equal(segyio.tools.cube(str(folder / "new.sgy")), cube)


def main() -> None:
    corpus = Path(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder, open(corpus / "expected.tsv", encoding="utf-8") as table:
        for expected in csv.DictReader(table, delimiter="\t"):
            print(f"{expected['file']}: ", end="", flush=True)
            print(check(corpus / expected["file"], expected, Path(folder)))
        check_new_file(Path(folder))


if __name__ == "__main__":
    main()
