"""Generated phantoms: pictures that look a little like lung CT patches, for tests and examples."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from casp_keras.core.errors import check_count, check_seed
from casp_keras.datasets.patches import PATCH_SIZE, Patches

_NODULE_SHARE = 0.25
_PATCHES_PER_PATIENT = 4


def generate_phantoms(count: int, *, size: int = PATCH_SIZE, seed: int = 0) -> Patches:
    """Generate phantom patches. All have bright lines for vessels, and a quarter a round spot for a nodule.

    >>> generate_phantoms(8).images.shape
    (8, 50, 50)
    """
    rng = np.random.default_rng(check_seed(seed))
    shape = (check_count("count", count), 1, 1)
    points = check_count("size", size) * 1j  # mgrid takes an imaginary step as a number of points.
    y, x = np.mgrid[-1:1:points, -1:1:points]
    tissue = np.zeros((count, size, size))
    for _ in range(3):
        angle = rng.uniform(0, np.pi, shape)
        offset = rng.uniform(-0.9, 0.9, shape)
        distance = (x * np.cos(angle) + y * np.sin(angle) - offset) / rng.uniform(0.03, 0.06, shape)
        tissue = np.maximum(tissue, rng.uniform(0.2, 0.6, shape) * np.exp(-(distance**2)))
    labels = rng.random(count) < _NODULE_SHARE
    distance = np.hypot(x - rng.normal(0, 0.08, shape), y - rng.normal(0, 0.08, shape))
    spot = rng.uniform(0.4, 0.65, shape) * expit((rng.uniform(0.15, 0.35, shape) - distance) / 0.03)
    noise = gaussian_filter(rng.normal(0, 0.1, tissue.shape), (0, 0.7, 0.7))
    images = np.clip(0.12 + np.maximum(tissue, spot * labels[:, None, None]) + noise, 0, 1)
    patients = np.array([f"phantom-{index // _PATCHES_PER_PATIENT:05d}" for index in range(count)])
    return Patches((255 * images).round().astype(np.uint8), labels.astype(np.uint8), patients)
