"""The oscillator that stands for a potential along one line."""

from collections.abc import Callable

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MOST_ROUNDS, _SOFTEST = 60, 0.5


def quanta_along(
    slope: Callable[[np.ndarray], np.ndarray], beta: float, hbar2_over_m: float
) -> float:
    """βħω in the self-consistent harmonic approximation.

    `slope` takes five offsets from the start. They spread from small, and stay thermal.
    """
    wavelength = np.sqrt(beta * hbar2_over_m)
    centre, width, quanta = 0.0, 0.02 * wavelength, _SOFTEST
    for _ in range(_MOST_ROUNDS):
        slopes = slope(centre + width * _NODES)
        if not np.isfinite(slopes).all():
            break
        curvature = (_WEIGHTS * _NODES) @ slopes / width
        quanta = np.sqrt(max(beta * curvature * wavelength**2, _SOFTEST**2))
        shift = -(_WEIGHTS @ slopes) * beta * (wavelength / quanta) ** 2
        # Wider than the ring itself, it would only smear out what the ring resolves.
        wanted = wavelength * min((2 * quanta * np.tanh(quanta / 2)) ** -0.5, 0.5)
        if abs(shift) < 0.3 * wanted and abs(np.log(wanted / width)) < 0.1:
            break
        is_far = abs(shift) >= 20 * width and quanta != _SOFTEST
        centre += shift / 2 if is_far else np.clip(shift / 2, -2 * width, 2 * width)
        width *= min(np.sqrt(wanted / width), 2.0)
    return float(quanta)
