"""Non-relativistic kinematics of elastic scattering. `ratio` is projectile over target mass."""

import numpy as np


def centre_of_mass_angles(laboratory: np.ndarray, ratio: float) -> np.ndarray:
    """Degrees to degrees. For a heavy projectile this is the forward one of two solutions."""
    return laboratory + np.degrees(np.arcsin(ratio * np.sin(np.radians(laboratory))))


def solid_angle_ratio(angles: np.ndarray, ratio: float) -> np.ndarray:
    """Centre-of-mass over laboratory cross section, at centre-of-mass angles in degrees."""
    cosine = np.cos(np.radians(angles))
    return abs(1 + ratio * cosine) / (1 + 2 * ratio * cosine + ratio**2) ** 1.5
