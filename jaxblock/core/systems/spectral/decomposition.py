"""The canonical and dense systems: a design reduced to the error contrasts in the span of SZ."""

from collections.abc import Sequence

import numpy as np

from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.arrays import (
    Array,
    Flag,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    SparseMatrix,
    Vector,
    by_row,
    namespace,
    positive_or_one,
    pytree,
    rank_tolerance,
)
from jaxblock.core.linalg.effects import Effect, cross, spans, times, totals
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.protocol import Estimator, Response
from jaxblock.core.systems.responses import fault, response_scale, rounding_floor, weight_offsets
from jaxblock.core.systems.spectral import one_kinship
from jaxblock.core.systems.spectral.density import Canonical, ContrastDensity, Full, Strata, SumsOfSquares
from jaxblock.core.systems.spectral.estimators import ContrastEstimator
from jaxblock.runtime.effort import LITTLE


@pytree
class ContrastMatrix:
    """For a small design: every error contrast by one matrix product."""

    matrix: Array  # (n, df): orthonormal contrasts, those in the span of SZ first
    tally: Array  # sums products of neighbouring columns into the statistics


@pytree
class Spectral:
    least_squares: LeastSquares
    terms: tuple[Term, ...]
    loadings: Array  # L (contrasts, q): contrasts are L b + noise, for random effects b. L'L = Z'WSZ
    to_contrasts: Array  # (contrasts, q): contrasts are this times Z'WSy
    bias: Array  # (X'WX)⁻X'WZ (p, q): how the random effects enter the least-squares estimates
    density: ContrastDensity
    identifiable: Flag
    contrast_matrix: ContrastMatrix | None = None
    related: Array | None = None  # L K, for one term with a kinship, where it came at no cost

    @property
    def name(self) -> str:
        return "dense" if isinstance(self.blocks, Full) else "canonical"

    @property
    def blocks(self) -> Canonical | Full:
        return self.density.restricted.blocks

    @property
    def random(self) -> list[Effect]:
        return [term.effect for term in self.terms]

    def contrasts(self, y: Array) -> Array:
        weights = self.least_squares.weights
        return self.to_contrasts @ totals(self.random, by_row(weights, self.least_squares.residuals(y)))

    def spread(self, contrasts: Array) -> Array:
        """The residuals that have these contrasts and no pure error."""
        effects = self.to_contrasts.T @ contrasts
        return times([*self.least_squares.effects, *self.random], _join(-self.bias @ effects, effects))

    def response(self, y: Array) -> Response:
        xp = namespace(self, y)
        weights = self.least_squares.weights
        density = self.density
        y = xp.where(weights > 0, y, 0)
        if self.contrast_matrix is None:
            residuals = self.least_squares.residuals(y)
            contrasts = self.to_contrasts @ totals(self.random, weights * residuals)
            # Summed from residuals, not found by subtraction, which would lose it beside a large block variance.
            error_squares = (weights * (residuals - self.spread(contrasts)) ** 2).sum()
            summary = self.blocks.summarise(contrasts)
            squares = (contrasts**2).sum() + error_squares
            y_squares = (weights * y**2).sum()
        else:
            summary, error_squares, squares, y_squares = self._by_contrast_matrix(y)
        floor = rounding_floor(y_squares) + rounding_floor(1000 * squares)
        exact = xp.where(density.restricted.error_df > 0, error_squares, squares) <= floor
        status = fault(density.count, self.identifiable, y_squares, exact)
        scale = response_scale(squares, density.df)
        summary = summary / (xp.sqrt(scale) if isinstance(self.blocks, Full) else scale)
        return Response(SumsOfSquares(summary, error_squares / scale), scale, status)

    def _by_contrast_matrix(self, y: Array) -> tuple[Array, Array, Array, Array]:
        assert self.contrast_matrix is not None
        count = len(self.loadings)
        origin = 0 if y.dtype == np.float64 else self.least_squares.spans_constant * y.sum() / self.density.count
        rotated = (y - origin) @ self.contrast_matrix.matrix
        sums = rotated**2 @ self.contrast_matrix.tally
        if isinstance(self.blocks, Canonical) and self.blocks.padding.shape[-1] == 1:
            summary = sums[:-2, None, None]
        else:
            summary = self.blocks.summarise(rotated[:count])
        return summary, sums[-2], sums[-1], y**2 @ self.least_squares.weights

    def with_kinship(self, matrix: Array) -> list[Array]:
        """Each term's columns of `matrix`, times that term's kinship."""
        parts = zip(self.terms, spans(self.random), strict=True)
        return [matrix[..., span] if term.kinship is None else matrix[..., span] @ term.kinship for term, span in parts]

    def estimator(self, rows: Matrix | None = None) -> ContrastEstimator:
        xp = namespace(self, rows)
        if rows is None:
            bias = self.bias
            plain = self.least_squares.solve(xp.eye(len(self.bias), dtype=self.bias.dtype))
        else:
            bias = rows @ self.bias
            plain = rows @ self.least_squares.solve(rows.T)
        pairs = zip(self.with_kinship(bias), spans(self.random), strict=True)
        own = [bias[:, span] @ part.T for part, span in pairs]
        return ContrastEstimator(xp.stack([*own, plain]), self._shared(bias), self.blocks)

    def variance_estimator(self, rows: SparseMatrix) -> ContrastEstimator:
        bias = rows @ self.bias
        pairs = zip(self.with_kinship(bias), spans(self.random), strict=True)
        own = [(bias[:, span] * part).sum(1) for part, span in pairs]
        return ContrastEstimator(np.stack([*own, self.least_squares.variances(rows)]), self._shared(bias), self.blocks)

    def _shared(self, bias: Matrix) -> Array:
        """The components of the covariance between the contrasts and least-squares estimates with this bias."""
        xp = namespace(self, bias)
        pairs = zip(self.with_kinship(bias), spans(self.random), strict=True)
        shared = [self.loadings[:, span] @ part.T for part, span in pairs]
        return xp.stack([*shared, xp.zeros((len(self.loadings), len(bias)), bias.dtype)])

    def factorise(self, params: Params, weights: PerPlot | None = None, factor: None = None) -> "FactoredSpectral":
        if weights is None:
            return FactoredSpectral(self, params)
        least_squares = LeastSquares.build(self.least_squares.effects, self.least_squares.weights * weights)
        free = np.ones(len(params), bool)
        return FactoredSpectral(decompose(least_squares, self.terms, True, free, dense=False, whole=False), params)


@pytree
class FactoredSpectral:
    """The analysis at given parameters. For one design it runs in NumPy."""

    system: Spectral
    params: Params

    cost = LITTLE  # the decomposition has been done

    def _solved(self, contrasts: Array) -> Array:
        return self.system.blocks.solve(self.params, contrasts)

    @property
    def log_det(self) -> Scalar:
        return self.system.density.factorise_values(self.params, True)[0]

    def project(self, vector: PerPlot) -> PerPlot:
        system = self.system
        contrasts = self.system.contrasts(vector)
        error = system.least_squares.residuals(vector) - system.spread(contrasts)
        variance = system.density.restricted.error_variance(self.params)
        return system.least_squares.weights * (system.spread(self._solved(contrasts)) + error / variance)

    def effects(self, y: PerPlot) -> tuple[Vector, Vector]:
        system = self.system
        xp = namespace(self, y)
        y = xp.where(system.least_squares.weights > 0, y, 0)
        projected = self._solved(system.contrasts(y)) @ system.loadings
        parts = (self.params[term] * part for term, part in enumerate(system.with_kinship(projected)))
        predictions = xp.concatenate([projected[:0], *parts])
        return system.least_squares.coefficients(y) - system.bias @ predictions, projected  # equation (39)

    def covariance(self, estimator: Estimator | None = None) -> Array:
        return (estimator or self.system.estimator()).covariance(self.params)

    def term_precision(self, term: int, full: bool) -> Array:
        loadings = self.system.loadings[:, spans(self.system.random)[term]]
        solved = self._solved(loadings)
        effect = self.system.random[term]
        if full:
            return loadings.T @ solved
        if effect.width == 1:
            return (loadings * solved).sum(0)[:, None, None]
        left, right = (each.T.reshape(effect.levels, effect.width, -1) for each in (loadings, solved))
        return left @ right.mT

    def explained_variances(self, term: int, between: Matrix | None, within: Matrix) -> Matrix:
        system = self.system
        with_contrasts = system.related if between is None else None
        if with_contrasts is None:
            between = system.terms[term].kinship if between is None else between
            assert between is not None
            with_contrasts = system.loadings[:, spans(system.random)[term]] @ between.T
        return system.blocks.squared_lengths(self.params, with_contrasts)[:, None] * within[:, 0] ** 2

    def error_blocks(self, term: int) -> Array:
        raise NotImplementedError("The spectral form holds no sparse inverse.")

    def residual_variances(self) -> PerPlot:
        xp = namespace(self)
        least_squares = self.system.least_squares
        variance = self.params[-1]
        basis = self.system.spread(xp.eye(len(self.system.loadings))).T
        shrunk = (basis * (basis - variance * self._solved(basis))).sum(0)
        weights = positive_or_one(least_squares.weights)
        return variance * ((1 - least_squares.leverages()) / weights - shrunk)

    def precision_diagonal(self) -> PerPlot:
        return self.residual_variances() * (self.system.least_squares.weights / self.params[-1]) ** 2


def _join(*parts: Array) -> Array:
    return namespace(parts).concatenate(parts)


def decompose(
    least_squares: LeastSquares, terms: Sequence[Term], weighted: bool, free: Array, dense: bool, whole: bool = True
) -> Spectral:
    """Decomposes a design, in NumPy or, with shapes that do not depend on ranks, in JAX.

    Only ML and negative variances need the covariance of the `whole` response, which costs a second decomposition.
    """
    xp = namespace(least_squares, terms)
    weights = least_squares.weights
    random = [term.effect for term in terms]
    incidence = cross(least_squares.effects, random, weights)
    bias = least_squares.solve(incidence)
    related = None
    loadings: Array
    to_contrasts: Array
    one_factor = len(terms) == 1 and random[0].width == 1 and random[0].also is None and not dense
    gram = None if one_factor else cross(random, random, weights)
    counts = _counts(random[0], weights) if gram is None else gram.diagonal()
    if gram is None and xp is np and terms[0].kinship is not None and (counts > 0).all():
        loadings, to_contrasts, canonical, related = one_kinship.factors(
            np.asarray(terms[0].kinship), np.asarray(counts), np.asarray(incidence), least_squares
        )
        blocks: Canonical | Full = canonical
    else:
        gram = xp.diag(counts) if gram is None else gram
        loadings, to_contrasts, blocks = _factor(gram - incidence.T @ bias, counts, terms, dense)
    log_gram, log_weights = weight_offsets(least_squares, weighted)
    df, count = least_squares.df, least_squares.count
    error_df = df - _order(blocks)
    restricted = Strata(blocks, error_df, least_squares.log_gram - log_gram - log_weights)
    of_response = None
    if whole or related is None:
        if one_factor and terms[0].kinship is None:
            own: Canonical | Full = Canonical.from_eigenvalues(counts, counts > 0)
        else:
            own = _factor(xp.diag(counts) if gram is None else gram, counts, terms, dense)[2]
        of_response = Strata(own, count - _order(own), -log_weights)
    density = ContrastDensity(restricted, of_response, df, count, xp is np and bool(error_df > 0))
    identifiable = _identifiable(restricted, counts, terms, free)
    return Spectral(least_squares, tuple(terms), loadings, to_contrasts, bias, density, identifiable, None, related)


def adjusted_gram(least_squares: LeastSquares, effect: Effect) -> tuple[Matrix, Array]:
    """Z'WSZ of a factor, and the diagonal of Z'WZ."""
    incidence = cross(least_squares.effects, [effect], least_squares.weights)
    counts = _counts(effect, least_squares.weights)
    return namespace(counts).diag(counts) - incidence.T @ least_squares.solve(incidence), counts


def _counts(effect: Effect, weights: Array) -> Array:
    """The diagonal of Z'WZ, for one column a level."""
    return effect.squared().totals(weights)


def _order(blocks: Canonical | Full) -> Array:
    return blocks.counts.sum() if isinstance(blocks, Canonical) else (1 - blocks.padding).sum()


def _factor(matrix: Array, counts: Array, terms: Sequence[Term], dense: bool) -> tuple[Array, Array, Canonical | Full]:
    """Factors Z'WSZ as L'L (22), and gives the covariance of the variables that L defines."""
    xp = namespace(matrix)
    if not terms:
        blocks = Canonical(
            xp.zeros((1, 1, 1, 1), counts.dtype), xp.ones((1, 1, 1), counts.dtype), xp.zeros(1, counts.dtype), None
        )
        return xp.zeros((1, 0), counts.dtype), xp.zeros((1, 0), counts.dtype), blocks
    columns = spans([term.effect for term in terms])
    # Terms in different units, such as a slope on a covariate in millions, must not hide one another's eigenvalues.
    sizes = _join(*(xp.broadcast_to(counts[span].max(), (span.stop - span.start,)) for span in columns))
    units = xp.sqrt(positive_or_one(sizes))
    eigenvalues, vectors = xp.linalg.eigh(matrix / units / units[:, None])
    present = eigenvalues > rank_tolerance(eigenvalues)
    if xp is np:
        kept = slice(min(int((~present).sum()), len(eigenvalues) - 1), None)
        eigenvalues, vectors, present = eigenvalues[kept], vectors[:, kept], present[kept]
    lengths = xp.sqrt(xp.where(present, eigenvalues, 1))
    loadings = by_row(present * lengths, vectors.T * units)
    to_contrasts = by_row(present / lengths, vectors.T / units)
    if len(terms) == 1 and terms[0].kinship is None and not dense:
        return loadings, to_contrasts, Canonical.from_eigenvalues(eigenvalues * sizes[0], present)
    components = [
        loadings[:, span] @ (loadings[:, span].T if term.kinship is None else term.kinship @ loadings[:, span].T)
        for term, span in zip(terms, columns, strict=True)
    ]
    used = present.astype(eigenvalues.dtype)
    if len(terms) > 1 or dense:
        return loadings, to_contrasts, Full(xp.stack([*components, xp.diag(used)]), 1 - used)
    # Padding gets a negative eigenvalue, so that it cannot mix with the zero ones of a singular kinship.
    size = xp.trace(components[0]) + 1e-30
    eigenvalues, rotation = xp.linalg.eigh(components[0] - xp.diag(size * (1 - used)))
    eigenvalues = xp.where(
        xp.abs(eigenvalues) > len(eigenvalues) * np.finfo(eigenvalues.dtype).eps * eigenvalues[-1], eigenvalues, 0
    )
    blocks = Canonical.from_eigenvalues(xp.maximum(eigenvalues, 0), eigenvalues > -size / 2)
    return rotation.T @ loadings, rotation.T @ to_contrasts, blocks


def _identifiable(strata: Strata, counts: Array, terms: Sequence[Term], free: Array) -> Flag:
    """Whether the information matrix of section 10 is regular. If it is at one point, it is at all."""
    xp = namespace(strata, free)
    residual = np.arange(len(terms) + 1) == len(terms)
    gram = strata.blocks.gram() + strata.error_df * np.outer(residual, residual)
    sizes = [
        ((counts[span] * (1 if term.kinship is None else term.kinship.diagonal())) ** 2).sum()
        for term, span in zip(terms, spans([term.effect for term in terms]), strict=True)
    ]
    return (independent(gram * xp.outer(free, free), xp.stack([*sizes, gram[-1, -1]])) | ~free).all()
