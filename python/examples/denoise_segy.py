"""Denoises a SEG-Y file, and draws one inline of it.

python python/examples/denoise_segy.py [PICTURE.png]
"""

import tempfile
from pathlib import Path

import numpy as np
import wavepackets as wp
from model import draw, folded_layers, snr


def main(folder: Path) -> None:
    clean = folded_layers((48, 96, 160))
    noise = np.random.default_rng(2).normal(size=clean.shape)
    wp.convert(clean + 0.7 * noise, folder / "survey.sgy", sample_interval=4000)

    summary = wp.denoise(folder / "survey.sgy", folder / "denoised.sgy", removed=folder / "noise.sgy")

    noisy, denoised, removed = (wp.open(folder / f"{name}.sgy")[24] for name in ("survey", "denoised", "noise"))
    print(f"The noise has an RMS of {summary['noise_rms']:.2f}, and the SNR is now {snr(denoised, clean[24]):.1f} dB.")
    draw("denoise_segy.png", {"Recorded": noisy, "Denoised": denoised, "Removed": removed})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
