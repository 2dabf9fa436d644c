"""The implicit step 1 + s^(α/2) as a rational function of s, so that any α needs only stencil solves."""

import math
from dataclasses import dataclass

import numpy as np

# Pole-zero pairs for each decade of the spectrum. This many keep the power within about 0.3 %.
PAIRS_PER_DECADE = 1.2
MARGIN = 100.0


@dataclass(frozen=True)
class Rational:
    """scale · Π(s - roots) / Π(s - poles). Complex roots come in conjugate pairs, and no root or pole is positive."""

    scale: float
    roots: tuple[complex, ...]
    poles: tuple[float, ...] = ()

    def inverse_terms(self) -> tuple[float, list[tuple[complex, complex]]]:
        """The inverse as constant + Σ Re(weight / (s - root)), with one term for a conjugate pair."""
        terms = []
        for i, root in enumerate(self.roots):
            if root.imag >= 0:
                others = self.roots[:i] + self.roots[i + 1 :]
                weight = math.prod(root - p for p in self.poles) / math.prod(root - r for r in others) / self.scale
                terms.append((root, 2 * weight) if root.imag else (root.real, weight.real))
        return (1 / self.scale if len(self.roots) == len(self.poles) else 0.0), terms


def implicit_step(alpha: float, lowest: float = 1.0, highest: float = 1.0) -> Rational:
    """1 + s^(α/2), exact for α = 2 and 4, and otherwise accurate for s from `lowest` to `highest`.

    The fractional part of the power is a chain of poles and zeros in geometric progression (Oustaloup's filter).
    """
    if alpha in (2, 4):
        return Rational(1.0, (-1.0,) if alpha == 2 else (1j, -1j))
    whole, fraction = divmod(alpha / 2, 1)
    low, high = lowest / MARGIN, highest * MARGIN
    count = math.ceil(PAIRS_PER_DECADE * math.log10(high / low))
    zeros, poles = (-low * (high / low) ** ((np.arange(count) + (1 + side * fraction) / 2) / count) for side in (-1, 1))
    numerator = np.polyadd(np.poly(poles), high**fraction * np.poly(np.r_[zeros, np.zeros(int(whole))]))
    return Rational(float(numerator[0]), tuple(map(complex, np.roots(numerator))), tuple(map(float, poles)))
