"""Recovers a section from half of its traces, by a sparse inversion in PyLops.

python python/examples/pylops_inversion.py [PICTURE.png]
"""

import numpy as np
import pylops
from model import draw, folded_layers, snr
from pylops.optimization.sparsity import fista
from wavepackets.pylops import WavePackets


def main() -> None:
    section = folded_layers((1, 128, 160))[0]
    kept = np.sort(np.random.default_rng(2).permutation(128)[:64])
    restriction = pylops.Restriction(section.shape, kept, axis=0, dtype="float32")
    recorded = restriction @ section

    packets = WavePackets(section.shape)
    # Neither operator enlarges anything, so a step of 1 is safe.
    model, *_ = fista(restriction @ packets.H, recorded.ravel(), niter=150, eps=0.05, alpha=1.0)
    recovered = (packets.H @ model).reshape(section.shape)

    print(f"The recovered section has an SNR of {snr(recovered, section):.1f} dB.")
    sections = {"Recorded": restriction.H @ recorded, "Recovered": recovered, "Error": recovered - section}
    draw("pylops_inversion.png", sections)


if __name__ == "__main__":
    main()
