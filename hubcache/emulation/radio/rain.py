"""The fade that rain causes on a level path: ITU-R P.838-3, and section 2.4.1 of P.530-17.

The `itur` package has both, but brings astropy and a world of climate maps with it.
"""

import math
from dataclasses import dataclass
from typing import Literal

Polarisation = Literal["horizontal", "vertical"]

_MOST_DISTANCE_FACTOR = 2.5


@dataclass(frozen=True)
class _Fit:
    """A line in the logarithm of the frequency, plus bell curves of (height, centre, width)."""

    slope: float
    intercept: float
    bells: tuple[tuple[float, float, float], ...]

    def at(self, frequency_ghz: float) -> float:
        x = math.log10(frequency_ghz)
        bells = sum(a * math.exp(-(((x - b) / c) ** 2)) for a, b, c in self.bells)
        return bells + self.slope * x + self.intercept


# Tables 1 to 4 of P.838-3.
_LOG_K = {
    "horizontal": _Fit(
        -0.18961,
        0.71147,
        (
            (-5.33980, -0.10008, 1.13098),
            (-0.35351, 1.26970, 0.45400),
            (-0.23789, 0.86036, 0.15354),
            (-0.94158, 0.64552, 0.16817),
        ),
    ),
    "vertical": _Fit(
        -0.16398,
        0.63297,
        (
            (-3.80595, 0.56934, 0.81061),
            (-3.44965, -0.22911, 0.51059),
            (-0.39902, 0.73042, 0.11899),
            (0.50167, 1.07319, 0.27195),
        ),
    ),
}
_ALPHA = {
    "horizontal": _Fit(
        0.67849,
        -1.95537,
        (
            (-0.14318, 1.82442, -0.55187),
            (0.29591, 0.77564, 0.19822),
            (0.32177, 0.63773, 0.13164),
            (-5.37610, -0.96230, 1.47828),
            (16.1721, -3.29980, 3.43990),
        ),
    ),
    "vertical": _Fit(
        -0.053739,
        0.83433,
        (
            (-0.07771, 2.33840, -0.76284),
            (0.56727, 0.95545, 0.54039),
            (-0.20238, 1.14520, 0.26809),
            (-48.2991, 0.791669, 0.116226),
            (48.5833, 0.791459, 0.116479),
        ),
    ),
}


def coefficients(frequency_ghz: float, polarisation: Polarisation) -> tuple[float, float]:
    """k and alpha: rain of R mm/h takes k R^alpha dB from each kilometre."""
    return 10 ** _LOG_K[polarisation].at(frequency_ghz), _ALPHA[polarisation].at(frequency_ghz)


def fade_db(
    rain_mm_h: float, frequency_ghz: float, length_km: float, polarisation: Polarisation
) -> float:
    """The distance factor allows for heavy rain covering only part of a long path."""
    k, alpha = coefficients(frequency_ghz, polarisation)
    divisor = 0.477 * length_km**0.633 * rain_mm_h ** (0.073 * alpha) * frequency_ghz**0.123
    divisor -= 10.579 * (1 - math.exp(-0.024 * length_km))
    return float(k * rain_mm_h**alpha * length_km / max(divisor, 1 / _MOST_DISTANCE_FACTOR))
