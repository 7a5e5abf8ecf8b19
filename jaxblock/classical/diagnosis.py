"""What a design allows, before any response is seen (Basson 1965, chapters II and III)."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from jaxblock.analysis.summary import Section, as_html, as_text
from jaxblock.argument_types import ByName, Table
from jaxblock.classical.breakdown import common_eigenspaces
from jaxblock.classical.designs import on_host
from jaxblock.classical.form_covariance import read_cumulants
from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.arrays import by_row, positive_or_one
from jaxblock.core.linalg.effects import cross
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.moments.error_contrasts import Contrasts, require_components
from jaxblock.core.moments.minque import prior_values
from jaxblock.core.systems.choice import decomposed
from jaxblock.core.systems.identifiability import PROBES, linear_gram
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing
from jaxblock.memory import require_memory
from jaxblock.model.arguments import Kinships, Weights
from jaxblock.model.design import Design
from jaxblock.model.specification import specify

FIXED = "the fixed effects"
_CLASSES = {
    "P": "the analysis of variance gives minimum variance unbiased estimates under normality",
    "R-P": "the sums of squares are independent, but do not match the variances one to one",
    "S-R": "the theory of balanced designs does not apply, so compare estimators by their variances",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Made by `diagnose`. Efficiencies are of least squares relative to GLS, at `variances`."""

    estimable: pd.Series  # for each variance (Theorem 8)
    not_commuting: tuple[tuple[str, str], ...]  # the pairs of terms that spoil balance₂
    distinct_roots: int | None  # of the covariance of the error contrasts; None without balance₂
    least_squares_is_gls: bool  # whatever the variances (Theorem 6)
    variances: pd.Series
    efficiencies: np.ndarray  # of each canonical function of the fixed effects, ascending
    efficiency_bound: float  # 4K / (1 + K)², which `efficiency` is never below (section II.B)

    @property
    def balanced(self) -> bool:
        """Balance₂: the matrices ZZ' of the random terms and the projector on the fixed effects all commute."""
        return not self.not_commuting

    @property
    def design_class(self) -> str:
        """One of "P", "R-P" (balance₂ alone) and "S-R" (not even that)."""
        if not self.balanced:
            return "S-R"
        return "P" if self.estimable.all() and self.distinct_roots == len(self.estimable) else "R-P"

    @property
    def efficiency(self) -> float:
        """det Σ(GLS) / det Σ(least squares): the reciprocal of (II.B.4)."""
        return float(self.efficiencies.prod())

    def _sections(self) -> list[Section]:
        lost = self.estimable.index[~self.estimable]
        pairs = (" and ".join(pair) for pair in self.not_commuting)
        balance = f"yes, with {self.distinct_roots} distinct eigenvalues for {len(self.estimable)} variances"
        lines = [
            f"Not estimable: {listing(lost)}" if len(lost) else "Every variance is estimable",
            f"Balance₂: {balance if self.balanced else 'no. These do not commute: ' + '; '.join(pairs)}",
            f"Class {self.design_class}: {_CLASSES[self.design_class]}",
            f"Least squares {'equals' if self.least_squares_is_gls else 'differs from'} GLS",
        ]
        if self.least_squares_is_gls:
            return ["\n".join(lines)]
        figures = {
            "worst function of the fixed effects": self.efficiencies[0],
            "geometric mean over functions": np.exp(np.log(self.efficiencies).mean()),
            "ratio of determinants": self.efficiency,
            "lower bound on that ratio": self.efficiency_bound,
        }
        where = listing((f"{name} {value:.5g}" for name, value in self.variances.items()), 20)
        return ["\n".join(lines), (f"Least squares at variances {where}", pd.DataFrame({"efficiency": figures}))]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def _estimable(model: MixedModel, least_squares: LeastSquares) -> list[bool]:
    """A variance is estimable if its matrix is no combination of the others."""
    gram, sizes = linear_gram(least_squares, model.covariance)
    indices = np.arange(len(gram))
    orders = [np.roll(indices, -1 - last) for last in indices]  # each variance in turn comes last
    return [bool(independent(gram[np.ix_(order, order)], sizes[order])[-1]) for order in orders]


def _not_commuting(model: MixedModel, least_squares: LeastSquares) -> list[tuple[str, str]]:
    """Matrices commute, almost surely, if they do on a few random vectors. So nothing is n × n."""
    roots = np.sqrt(least_squares.weights)

    def fitted(vectors: np.ndarray) -> np.ndarray:
        return vectors - by_row(roots, least_squares.residuals(by_row(1 / positive_or_one(roots), vectors)))

    def product_with(term: Term) -> Callable[[np.ndarray], np.ndarray]:
        def product(vectors: np.ndarray) -> np.ndarray:
            sums = term.effect.totals(by_row(roots, vectors))
            return by_row(roots, term.effect.times(sums if term.kinship is None else term.kinship @ sums))

        return product

    matrices = [(FIXED, fitted), *((term.name, product_with(term)) for term in model.covariance.terms)]
    probes = by_row(roots > 0, np.random.default_rng(0).standard_normal((len(roots), PROBES)))
    norm = np.linalg.norm
    pairs = []
    for (first, a), (second, b) in itertools.combinations(matrices, 2):
        of_first = a(probes)
        of_second = b(probes)
        norm_of_first = 1 if a is fitted else norm(of_first) / norm(probes)
        size = norm_of_first * norm(of_second)
        commutator = a(of_second) - b(of_first)
        if norm(commutator) > 1e-9 * size:
            pairs.append((first, second))
    return pairs


def _distinct_eigenvalues(contrasts: Contrasts) -> int:
    components = contrasts.components()
    groups = common_eigenspaces(
        np.eye(len(contrasts.used))[:, contrasts.used > 0], components, range(len(components) - 1)
    )
    # A singular kinship leaves contrasts that share the eigenvalue of pure error.
    apart = sum(bool(group.expectation[:-1].any()) for group in groups)
    return apart + bool(contrasts.error_df > 0 or apart < len(groups))


def _efficiencies(contrasts: Contrasts, variances: np.ndarray) -> np.ndarray:
    active = contrasts.reduced.least_squares.active
    rows = len(active)
    columns = rows + len(contrasts.used)
    matrices = 2 * len(variances) + 6
    size = 8 * rows * columns * matrices
    require_memory(size, f"The covariance of {len(active):,} fixed effects", "Make a factor with many levels random.")
    estimator = contrasts.reduced.estimator()
    kept = np.ix_(active, active)
    best = estimator.covariance(variances)[kept]
    plain = np.tensordot(variances, estimator.own, 1)[kept]
    return np.clip(scipy.linalg.eigh(best, plain, eigvals_only=True), np.finfo(float).tiny, 1)


def _bound(model: MixedModel, least_squares: LeastSquares, variances: np.ndarray) -> float:
    """From K, the product of the p largest eigenvalues of V over that of the p smallest."""
    terms = model.covariance.terms
    count = int(least_squares.count)
    rank = int(least_squares.active.sum())
    if not (terms and rank):
        return 1.0
    factors = []
    for term, variance in zip(terms, variances, strict=False):
        size = term.effect.size
        values, vectors = (np.ones(size), np.eye(size)) if term.kinship is None else np.linalg.eigh(term.kinship)
        factors.append(vectors * np.sqrt(variance * np.maximum(values, 0)))
    factor = scipy.linalg.block_diag(*factors)
    effects = model.covariance.effects
    eigenvalues = np.linalg.eigvalsh(factor.T @ cross(effects, effects, least_squares.weights) @ factor)
    logs = np.log(variances[-1] + np.pad(np.maximum(eigenvalues, 0), (count, 0))[-count:])
    reciprocal = np.exp(logs[:rank].sum() - logs[-rank:].sum())
    return float(4 * reciprocal / (1 + reciprocal) ** 2)


def diagnose(
    design: Design | str,
    data: Table | None = None,
    factors: str | Iterable[str] = (),
    *,
    variances: ByName | None = None,
    weights: Weights | None = None,
    kinship: Kinships | None = None,
) -> Diagnosis:
    """Which variances are estimable, whether the design has balance₂ and is in class P, and what least squares loses.

    Parameters
    ----------
    design
        A `Design`, or a formula. Only a formula can describe a model whose variances are not all estimable. A held
        variance is diagnosed as if unknown.
    data
        The table, for a formula.
    factors
        As for `jb.fit`.
    variances
        At which to find the efficiency of least squares. By default each term varies like the residual.
    weights
        As for `jb.fit`.
    kinship
        As for `jb.fit`.

    Returns
    -------
    Diagnosis
        A `Diagnosis`. Print it for a summary.

    Raises
    ------
    JaxblockError
        If the model has more than one variance for a term.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> jb.classical.diagnose("~ gen + (1 | block)", trial).least_squares_is_gls
    False
    """
    if isinstance(design, str):
        if data is None:
            raise JaxblockError("A formula needs its table. Give it as the second argument.")
        model = specify(design, data, factors=factors, weights=weights, kinship=kinship).model
        require_components(model, "The diagnosis")
    else:
        model = on_host(design, "The diagnosis")
        if factors or any(option is not None for option in (data, weights, kinship)):
            raise JaxblockError(
                "A Design already holds its table, factors, weights and kinship. Give only ⟦variances=⟧."
            )
    point = prior_values(model, None) if variances is None else read_cumulants(model, variances).second
    if point[-1] == 0:
        raise JaxblockError("The residual variance is zero, where GLS is not defined. Give a positive one.")
    least_squares = LeastSquares.build(model.fixed.effects, model.row_weights)
    names = list(model.covariance.parameters)
    contrasts = Contrasts(decomposed(model, least_squares))
    pairs = _not_commuting(model, least_squares)
    is_gls = all(first != FIXED for first, _ in pairs)
    return Diagnosis(
        pd.Series(_estimable(model, least_squares), names, name="estimable"),
        tuple(pairs),
        None if pairs else _distinct_eigenvalues(contrasts),
        is_gls,
        pd.Series(point, names, name="variance"),
        np.ones(int(least_squares.active.sum())) if is_gls else _efficiencies(contrasts, point),
        _bound(model, least_squares, point),
    )
