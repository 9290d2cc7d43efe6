"""Print the table of smearing kernels in src/usfft/mod.rs.

A kernel of `width` cells is a polynomial in u = 1 - (2d / width)^2 with no constant term,
so it falls to zero at its edge. Its coefficients minimise the aliasing error of the USFFT.

    pip install numpy scipy
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

# (width, oversampling, degree)
DESIGNS = [(4, 1.25, 4), (4, 1.5, 4), (4, 2.0, 5), (5, 2.0, 6), (6, 2.0, 7), (7, 2.0, 8)]


def design(width: int, oversampling: float, degree: int) -> tuple[NDArray[np.float64], float]:
    """The coefficients of u, u^2, ... and the relative L2 error in three dimensions."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    powers = (1 - nodes[:, None] ** 2) ** np.arange(1, degree + 1)
    places = (np.arange(40) + 0.5) / 40 / (2 * oversampling)
    images = np.array([0] + [m for m in range(-30, 31) if m])
    phases = np.pi * width * (places[:, None] + images)[..., None] * nodes
    spectra = (np.cos(phases) * weights) @ powers

    def aliases(free: NDArray[np.float64]) -> NDArray[np.float64]:
        spectrum = spectra @ np.append(free, 1 - free.sum())
        return np.ravel(spectrum[:, 1:] / spectrum[:, :1] * np.sqrt(3 / len(places)))

    fit = least_squares(aliases, np.full(degree - 1, 1 / degree), method="lm", xtol=1e-14)
    return np.append(fit.x, 1 - fit.x.sum()), float(np.linalg.norm(fit.fun))


if __name__ == "__main__":
    for width, oversampling, degree in DESIGNS:
        polynomial, error = design(width, oversampling, degree)
        print(width, oversampling, f"{error:.2e}", [float(f"{c:.7g}") for c in polynomial])
