"""The continuous ranked probability score. It is in the unit of the values, and without spread the absolute error."""

import numpy as np
from scipy.special import ndtr

from dacoupler.arrays import Floats


def gaussian_crps(errors: Floats, spread: Floats) -> Floats:
    """Of a normal distribution (Gneiting and Raftery 2007)."""
    return np.asarray(_mean_distance(errors, spread) - spread / np.sqrt(np.pi))


def members_crps(errors: Floats) -> Floats:
    """Of the members themselves, which lie along the last axis: E|x - y| - ½ E|x - x'|."""
    size = errors.shape[-1]
    return np.asarray(np.abs(errors).mean(axis=-1) - np.sort(errors) @ (2 * np.arange(size) + 1 - size) / size**2)


def noisy_members_crps(errors: Floats, noise: Floats) -> Floats:
    """Of members (readings, members) that each have a reading's normal error too (Grimit et al. 2006)."""
    gaps = sum(_mean_distance(errors - each[:, None], 2**0.5 * noise[:, None]).mean(axis=1) for each in errors.T)
    return np.asarray(_mean_distance(errors, noise[:, None]).mean(axis=1) - gaps / errors.shape[1] / 2)


def _mean_distance(mean: Floats, std: Floats) -> Floats:
    """E|x| for a normal x."""
    z = mean / np.where(std > 0, std, 1)
    return np.where(std > 0, std * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) + mean * (2 * ndtr(z) - 1), np.abs(mean))
