"""Improve a resolvable design by exchanging two treatments between blocks of one replicate.

A plan is (r, v): the block of each treatment in each replicate. The criterion is tr H, with H = (C + J/v)⁻¹, which
falls as the efficiency factor E = (v − 1)/(r (tr H − 1)) rises.
"""

import numpy as np

from jaxblock.layouts.efficiency import canonical_efficiency_factors, efficiency_factor, information_matrix

# Effort is counted in exchanges scored, never in seconds, so that a seed gives one layout on any machine.
_EXCHANGES = 2.5e7
_MOST_STEPS = 2400
_STEPS_A_START = 400
_FEWEST_STEPS = 25  # fewer do not repay inverting C


def plan_efficiency(plan: np.ndarray) -> float:
    # A design and its dual share every canonical factor but those equal to 1, so the smaller matrix will do.
    fewer, more = sorted(_codes(plan), key=np.max)
    factors = canonical_efficiency_factors(information_matrix(fewer, [more]), np.bincount(fewer))
    return efficiency_factor(np.pad(factors, (0, plan.shape[1] - 1 - len(factors)), constant_values=1))


def improve(starts: list[np.ndarray], enough: float, rng: np.random.Generator) -> np.ndarray:
    """The best plan that tabu search finds from the connected `starts`. It stops at an efficiency of `enough`."""
    scored = [(round(plan_efficiency(plan), 10), plan) for plan in starts]
    scored.sort(key=lambda each: -each[0])
    highest, best = scored[0]
    r, v = best.shape
    steps = min(_MOST_STEPS, int(_EXCHANGES / v**2))
    for efficiency, plan in scored:
        if steps < _FEWEST_STEPS or efficiency == 0 or highest > enough - 1e-9:
            break
        found = _tabu_search(plan.copy(), min(steps, _STEPS_A_START), (v - 1) / (r * enough) + 1, rng)
        steps -= _STEPS_A_START
        if (reached := plan_efficiency(found)) > highest + 1e-9:
            highest, best = reached, found
    return best


def _codes(plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The treatment and the block of each plot."""
    r, v = plan.shape
    first_blocks = (plan.max() + 1) * np.arange(r)  # of each replicate
    blocks = plan + first_blocks[:, None]
    return np.tile(np.arange(v), r), blocks.ravel()


def _tabu_search(plan: np.ndarray, steps: int, floor: float, rng: np.random.Generator) -> np.ndarray:
    """Make the best exchange in a random replicate, even for the worse, but do not move a treatment again soon."""
    r, v = plan.shape
    treatments, blocks = _codes(plan)
    inverse = np.linalg.inv(information_matrix(treatments, [blocks]) + 1 / v)
    square = inverse @ inverse
    best = plan.copy()
    lowest = np.trace(inverse)
    barred_until = np.zeros((r, v))
    for step in range(steps):
        rep = rng.integers(r)
        block = plan[rep]
        sizes = np.bincount(block)
        averages = np.eye(len(sizes))[block] / sizes
        change = _changes(inverse, square, block, averages)
        barred = barred_until[rep] > step
        tolerance = 1e-10 * lowest
        change[(barred[:, None] | barred) & (np.trace(inverse) + change > lowest - tolerance)] = np.inf
        # Near a good design an exchange that costs this much is never on the way to a better one.
        if (least := change.min()) > 0.02 * lowest:
            continue
        tied = np.flatnonzero(change <= least + tolerance)
        i, j = divmod(tied[rng.integers(len(tied))], v)

        # Woodbury's identity, with the U and M of `_changes`.
        u = np.zeros((v, 2))
        u[j, 0], u[i, 0] = 1, -1
        u[:, 1] = averages[:, block[i]] - averages[:, block[j]]
        image = inverse @ u
        middle = np.array([[0, 1], [1, -1 / sizes[block[i]] - 1 / sizes[block[j]]]])
        gain = image @ np.linalg.inv(middle - u.T @ image)
        twice = inverse @ image
        square += np.hstack([twice + gain @ (image.T @ image), gain]) @ np.hstack([gain, twice]).T
        inverse += gain @ image.T
        block[[i, j]] = block[[j, i]]
        barred_until[rep, [i, j]] = step + r * rng.integers(1, 4) + 1
        if np.trace(inverse) < lowest - tolerance:
            best = plan.copy()
            lowest = np.trace(inverse)
            if lowest < floor + tolerance:
                break
    return best


def _changes(inverse: np.ndarray, square: np.ndarray, block: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """(v, v): the change in tr H when i and j change places; infinite within a block, or if it disconnects.

    C falls by UMU', with U = [d, g], d = eⱼ − eᵢ, g = (mean over i's block) − (mean over j's), M = [[c, 1], [1, 0]] and
    c the sum of the two reciprocal block sizes. So tr H changes by tr((M⁻¹ − U'HU)⁻¹ U'H²U).
    """
    dd, dg, gg = _forms(inverse, block, averages)
    dd2, dg2, gg2 = _forms(square, block, averages)
    reciprocal = averages.max(axis=1)
    gg += reciprocal[:, None] + reciprocal
    dg -= 1
    shrinkage = dg * dg - dd * gg  # the new determinant of C + J/v over the old
    allowed = (shrinkage > 1e-6) & (block[:, None] != block)
    return np.divide(gg * dd2 - 2 * dg * dg2 + dd * gg2, shrinkage, out=np.full_like(dd, np.inf), where=allowed)


def _forms(matrix: np.ndarray, block: np.ndarray, averages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """d'Ad, d'Ag and g'Ag for every pair of treatments."""
    by_block = matrix @ averages
    mixed = by_block[:, block] - by_block[np.arange(len(block)), block][:, None]
    return _contrasts(matrix), mixed + mixed.T, _contrasts(averages.T @ by_block)[block][:, block]


def _contrasts(matrix: np.ndarray) -> np.ndarray:
    diagonal = matrix.diagonal()
    return diagonal[:, None] + diagonal - 2 * matrix
