"""Search generating arrays of alpha designs (Patterson and Williams, 1976), many at once.

An array a is (r, k), modulo s. In replicate i, treatment j·s + x lies in block x − a[i, j]. The design is invariant
under x → x + 1, so its losses of information are the eigenvalues of the r × r matrices AA*/rk, where
A = exp(2πi·f·a/s) at each frequency f = 1, ..., s − 1. No v × v matrix is needed.
"""

import numpy as np

# Keeps the criterion finite for a disconnected array, and ranks it behind every connected one. Only the search sees it.
_SLACK = 1e-7
_WORK = 3e7
_MOST_SWEEPS = 8


def best_arrays(s: int, k: int, r: int, rng: np.random.Generator) -> np.ndarray:
    """(population, r, k): arrays that coordinate descent has improved from random starts, the best first."""
    frequencies = np.arange(1, s // 2 + 1)
    weights = np.where(2 * frequencies == s, 1.0, 2.0)  # f and s − f have the same eigenvalues
    phases = np.outer(np.arange(s), frequencies)
    waves = np.exp(2j * np.pi * phases / s) / np.sqrt(r * k)  # (s, frequencies)
    work_of_one = 4 * r * k * len(frequencies) * (s + 10 * r)
    population = int(np.clip(_WORK / work_of_one, 2, 128))
    arrays = rng.integers(s, size=(population, r, k))
    for _ in range(_MOST_SWEEPS):
        before = arrays.copy()
        for column in range(k):
            _improve_column(arrays, column, waves, weights, rng)
        if (arrays == before).all():
            break
    criterion = np.einsum("pfii,f->p", _inverse_efficiency(arrays, waves), weights).real
    return arrays[np.argsort(criterion.round(8), kind="stable")]


def develop(array: np.ndarray, s: int) -> np.ndarray:
    """(r, ks): the block of each treatment in each replicate."""
    return ((np.arange(s) - array[:, :, None]) % s).reshape(len(array), -1)


def _inverse_efficiency(arrays: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """(I − AA*/rk)⁻¹, (population, frequencies, r, r). Its trace is Σ 1/e, up to a constant."""
    a = waves[arrays].transpose(0, 3, 1, 2)
    return np.linalg.inv((1 + _SLACK) * np.eye(arrays.shape[1]) - a @ a.conj().swapaxes(2, 3))


def _improve_column(
    arrays: np.ndarray, column: int, waves: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> None:
    """Give each entry of the column in turn its best value."""
    # With B the inverse for the other columns, a column u adds u*B²u / (1 − u*Bu) to the trace (Sherman-Morrison).
    inverse = _inverse_efficiency(np.delete(arrays, column, axis=2), waves)
    forms = np.stack([inverse, inverse @ inverse])
    for row in range(arrays.shape[1]):
        u = waves[arrays[:, :, column]].transpose(0, 2, 1)
        u[:, :, row] = 0
        image = np.einsum("mpfij,pfj->mpfi", forms, u)
        constant = np.einsum("pfi,mpfi->mpf", u.conj(), image).real + forms[..., row, row].real * abs(waves[0]) ** 2
        first, second = constant[:, :, None] + 2 * (image[:, :, None, :, row] * waves.conj()).real
        added = (second / (1 - first).clip(_SLACK)) @ weights
        # Equal values are told apart by the seed rather than by rounding, which differs between machines.
        tied = added <= added.min(axis=1, keepdims=True) * (1 + 1e-7)
        priority = rng.random(added.shape) + (np.arange(len(waves)) == arrays[:, row, column, None])
        arrays[:, row, column] = np.where(tied, priority, -1).argmax(axis=1)
