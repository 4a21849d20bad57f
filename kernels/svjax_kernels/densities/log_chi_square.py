"""Normal mixtures for log z², z standard normal (Omori and Watanabe 2007, tables 2 and 3)."""

import math
from typing import NamedTuple


class Component(NamedTuple):
    probability: float
    mean: float
    variance: float

    @property
    def size(self) -> float:
        """E|z| in this component. With e = log z² - mean, |z| is about size (1 + e/2): table 3's a and b."""
        return math.exp(self.mean / 2 + self.variance / 8)


MIXTURES = {
    # Kim, Shephard and Chib (1998)
    7: (
        Component(0.04395, 1.50746, 0.16735),
        Component(0.24566, 0.52478, 0.34023),
        Component(0.34001, -0.65098, 0.64009),
        Component(0.25750, -2.35859, 1.26261),
        Component(0.10556, -5.24321, 2.61369),
        Component(0.00002, -9.83726, 5.17950),
        Component(0.00730, -11.40039, 5.79596),
    ),
    # Omori, Chib, Shephard and Nakajima
    10: (
        Component(0.00609, 1.92677, 0.11265),
        Component(0.04775, 1.34744, 0.17788),
        Component(0.13057, 0.73504, 0.26768),
        Component(0.20674, 0.02266, 0.40611),
        Component(0.22715, -0.85173, 0.62699),
        Component(0.18842, -1.97278, 0.98583),
        Component(0.12047, -3.46788, 1.57469),
        Component(0.05591, -5.55246, 2.54498),
        Component(0.01575, -8.68384, 4.16591),
        Component(0.00115, -14.65000, 7.33342),
    ),
}

# The c of log(y² + c) that goes with each, as a share of the mean squared return.
OFFSETS = {7: 1e-3, 10: 1e-4}
