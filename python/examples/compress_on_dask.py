"""Compresses a SEG-Y file on a Dask cluster of two workers, and reads a time slice back through xarray.

python python/examples/compress_on_dask.py [PICTURE.png]
"""

import tempfile
from pathlib import Path

import wavepackets as wp
import wavepackets.dask
import xarray
from distributed import Client
from model import draw, folded_layers


def main(folder: Path) -> None:
    survey = folder / "survey.sgy"
    packed = folder / "survey.wpk"
    wp.convert(folded_layers((128, 128, 160)), survey, sample_interval=4000)

    # For a real cluster, give Client the address of its scheduler.
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        summary = wavepackets.dask.compress(survey, packed, client=client, snr=25, segment=(64, 64, 160))

    ratio = survey.stat().st_size / summary["bytes"]
    print(f"{summary['segments']} segments reach {summary['snr_db']:.1f} dB, at a ratio of {ratio:.0f}.")
    before, after = (
        xarray.open_dataset(path, engine="wavepackets").amplitude.sel(time=320).values for path in (survey, packed)
    )
    draw("compress_on_dask.png", {"At 320 ms": before, "Compressed": after, "Error, times 10": 10 * (after - before)})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
