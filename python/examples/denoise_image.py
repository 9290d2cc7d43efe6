"""Denoises a picture by thresholding its wave packets.

python python/examples/denoise_image.py [PICTURE.png]
"""

import numpy as np
import wavepackets as wp
from model import Samples, draw, snr

SIDE = 384
NOISE = 0.7


def landscape() -> Samples:
    """A sky with a sun, over ploughed hills: smooth areas, curved edges and stripes, as a photograph has."""
    x, y = np.ogrid[:SIDE, :SIDE]
    image = np.where(np.hypot(x - 280, y - 80) < 36, 2.8, 0.3 + y / 110)
    for height, period, shade, slope in [(170, 47, -0.4, 0.0), (230, 71, -1.6, 0.5), (300, 90, 0.4, -0.9)]:
        ridge = height + 28 * np.sin(x / period + height)
        furrows = 0.8 * np.sin(0.55 * (y - ridge + slope * x)) if slope else 0
        image = np.where(y > ridge, shade + furrows, image)
    return image.astype(np.float32)


def main() -> None:
    random = np.random.default_rng(1)
    image = landscape()
    noisy = image + NOISE * random.standard_normal(image.shape, np.float32)

    # Rotated boxes do not wrap around, so the sky does not leak into the ground.
    plan = wp.Plan(image.shape, sampling="rotated")
    c = plan.forward(noisy)
    # Each box passes its own share of white noise, which a second draw of noise shows.
    noise = plan.forward(NOISE * random.standard_normal(image.shape))
    for number, box in enumerate(plan.boxes):
        if box.scale > 0:
            level = np.quantile(abs(noise[number]), 0.99)
            c[number] *= abs(c[number]) > 1.15 * level
    denoised = plan.inverse(c)

    print(f"The SNR rises from {snr(noisy, image):.1f} to {snr(denoised, image):.1f} dB.")
    draw("denoise_image.png", {"Picture": image, "With noise": noisy, "Denoised": denoised})


if __name__ == "__main__":
    main()
