"""Upper bounds on the efficiency factor.

The losses μ = 1 − e of the n = v − 1 canonical contrasts have a sum S₁ and a sum of squares S₂. Cauchy-Schwarz gives
Σ μ/(1 − μ) ≥ S₁²/(S₁ − S₂), so that E ≤ n / (n + S₁²/(S₁ − S₂)). Each bound comes from the least S₁ and S₂.
"""

from collections.abc import Sequence

import numpy as np


def upper_bound(replications: np.ndarray, block_sizes: Sequence[np.ndarray], complete_replicates: int = 1) -> float:
    """No layout with these replications and block sizes has a higher efficiency factor.

    `block_sizes` has an array for each of some mutually orthogonal blocking factors. Where these are nested in
    complete replicates, fewer contrasts can share the loss. With equal blocks the bound is the lower of
    v(k − 1)/(k(v − 1)) and, for s blocks a replicate, (v − 1)(r − 1)/((v − 1)(r − 1) + r(s − 1)).
    """
    contrasts = len(replications) - 1
    loss = sum(_least_loss(replications, sizes) for sizes in block_sizes)
    sharing = min(contrasts, sum(len(sizes) - complete_replicates for sizes in block_sizes))
    return _from_moments(contrasts, loss, loss**2 / max(sharing, 1))


def concurrence_bound(v: int, k: int, r: int, resolvable: bool) -> float:
    """A closer bound for equal blocks with no treatment twice in one, since concurrences are whole numbers."""
    b = v * r // k
    loss = v / k - 1
    # S₂ + 1 is the sum of squares of NN'/rk, and equally of N'N/rk.
    by_treatments = v * (r * r + _least_squares(r * (k - 1), v - 1))
    may_overlap = b - (v // k if resolvable else 1)  # blocks of one replicate share no treatment
    by_blocks = b * (k * k + _least_squares(k * (r - 1), may_overlap))
    return _from_moments(v - 1, loss, float(max(by_treatments, by_blocks)) / (r * k) ** 2 - 1)


def _least_loss(replications: np.ndarray, sizes: np.ndarray) -> float:
    """A floor under S₁ = Σ nᵢⱼ²/(rᵢkⱼ) − 1."""
    # At best no block repeats a treatment, and the least replicated treatments lie in the largest blocks.
    paired = np.sort(np.repeat(1 / replications, replications)) @ np.sort(np.repeat(1 / sizes, sizes))[::-1]
    # Blocks larger than v must repeat treatments.
    spread = np.sum(_least_squares(sizes, len(replications)) / sizes) / replications.max()
    return float(max(paired, spread, 1) - 1)


def _least_squares(total: int | np.ndarray, parts: int) -> np.ndarray:
    """The least sum of squares of `parts` whole numbers that add up to `total`."""
    each, extra = np.divmod(total, max(parts, 1))
    return parts * each**2 + extra * (2 * each + 1)


def _from_moments(contrasts: int, loss: float, squares: float) -> float:
    if loss < 1e-12:
        return 1.0
    spare = max(loss - squares, 0.0)
    return contrasts * spare / (contrasts * spare + loss**2)
