"""What a layout can tell about treatment differences, from integer codes alone.

A factor is an array with one code for each plot, using every value from 0 to its largest. Blocks that are nested in
replicates must have codes of their own in each replicate. There are v treatments, and C is their information matrix.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

# Eigenvalues here lie near [0, 1], where rounding leaves about 1e-15 and a chain of 10,000 blocks has 1e-8.
ZERO_EIGENVALUE = 1e-11


def incidence(treatment: np.ndarray, block: np.ndarray) -> np.ndarray:
    """N, (v, b): how many plots each treatment has in each block."""
    return (_indicators(treatment).T @ _indicators(block)).toarray().astype(np.int64)


def concurrences(treatment: np.ndarray, block: np.ndarray) -> np.ndarray:
    """NN', (v, v): how often each pair of treatments meets in a block."""
    counts = _indicators(treatment).T @ _indicators(block)
    return (counts @ counts.T).toarray().astype(np.int64)


def information_matrix(
    treatment: np.ndarray, factors: Sequence[np.ndarray], ratios: Sequence[float] | None = None
) -> np.ndarray:
    """C = X'X − X'Z (Z'Z + Γ⁻¹)⁻ Z'X, (v, v): information on treatments after the mean and `factors`, at σ² = 1.

    `ratios` holds each factor's variance over the residual variance. Infinity, the default, makes a factor fixed,
    which gives the intra-block matrix R − NK⁻¹N'; zero ignores it.
    """
    given = zip(factors, [np.inf] * len(factors) if ratios is None else ratios, strict=True)
    terms = [(_indicators(codes), 1 / ratio) for codes, ratio in given if ratio > np.finfo(float).tiny]
    terms.append((_indicators(np.zeros_like(treatment)), 0.0))
    # The factor with most levels has a diagonal Z'Z, so absorbing it first leaves only a small dense matrix.
    (largest, largest_ridge), *others = sorted(terms, key=lambda term: -term[0].shape[1])
    columns = sparse.hstack([_indicators(treatment), *(z for z, _ in others)], format="csr")
    totals = columns.T @ largest
    absorbed = totals @ sparse.diags_array(1 / (largest.sum(axis=0) + largest_ridge)) @ totals.T
    products = (columns.T @ columns - absorbed).toarray()
    if not others:
        return products

    v = int(treatment.max()) + 1
    ridge = np.concatenate([np.full(z.shape[1], each) for z, each in others])
    scale = 1 / np.sqrt(columns.sum(axis=0)[v:] + ridge)
    eigenvalues, vectors = np.linalg.eigh((products[v:, v:] + np.diag(ridge)) * np.outer(scale, scale))
    kept = eigenvalues > ZERO_EIGENVALUE
    half = (products[:v, v:] * scale) @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return products[:v, :v] - half @ half.T


def canonical_efficiency_factors(information: np.ndarray, replications: np.ndarray) -> np.ndarray:
    """The v − 1 eigenvalues of R^(−1/2) C R^(−1/2) that belong to contrasts, rising. A lost contrast has exactly 0."""
    eigenvalues = np.linalg.eigvalsh(_per_replicate(information, replications))[1:]
    return np.where(eigenvalues > ZERO_EIGENVALUE, np.minimum(eigenvalues, 1.0), 0.0)


def efficiency_factor(canonical_factors: np.ndarray) -> float:
    """The harmonic mean of the canonical efficiency factors: 0 for a disconnected layout."""
    return float(1 / np.mean(1 / canonical_factors)) if canonical_factors.all() else 0.0


def difference_variances(information: np.ndarray, replications: np.ndarray) -> np.ndarray:
    """(eᵢ − eⱼ)' C⁻ (eᵢ − eⱼ), (v, v): variances of differences over σ², infinite where one is not estimable."""
    eigenvalues, vectors = np.linalg.eigh(_per_replicate(information, replications))
    vectors = vectors / np.sqrt(replications)[:, None]
    kept = eigenvalues > ZERO_EIGENVALUE
    variances = _squared_distances(vectors[:, kept] / np.sqrt(eigenvalues[kept]))
    # A difference is estimable when it is orthogonal to the null space of C.
    outside = _squared_distances(vectors[:, ~kept]) > ZERO_EIGENVALUE / replications.max()
    return np.where(outside, np.inf, variances)


def mean_difference_variance(variances: np.ndarray) -> float:
    """The mean of `difference_variances` over all pairs."""
    return float(variances.sum() / (len(variances) * (len(variances) - 1)))


def connected_sets(variances: np.ndarray) -> np.ndarray:
    """A code for each treatment, shared by those whose `difference_variances` are finite.

    This rests on rank, so it holds for rows and columns together, where following links between blocks does not.
    """
    return np.unique(np.isfinite(variances).argmax(axis=1), return_inverse=True)[1]


def _indicators(codes: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _per_replicate(information: np.ndarray, replications: np.ndarray) -> np.ndarray:
    return information / np.sqrt(np.outer(replications, replications))


def _squared_distances(points: np.ndarray) -> np.ndarray:
    products = points @ points.T
    return np.diag(products)[:, None] + np.diag(products) - 2 * products
