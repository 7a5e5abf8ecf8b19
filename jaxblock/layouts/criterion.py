"""The mean variance of a difference between treatments, under any model that `fit` takes, at given parameters.

The model is split in two. The terms that stay with the plots give the REML projector P. The terms that move with the
treatments give each kind of plot a value, and Λ is the covariance of the errors of those values and of the treatments'
own effects. With T the incidence of the kinds, Λ = (T'PT)⁻ if they are fixed, and (T'PT + G⁻¹)⁻¹ if they are random.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxblock.core.linalg.arrays import positive_or_one
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.formulas.coding import as_columns
from jaxblock.model.formulas.parsing import parse
from jaxblock.model.given_parameters import from_named
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.model.specification import Specification, specify
from jaxblock.runtime.placement import on_host
from jaxblock.tables.frames import group_levels, row_name
from jaxblock.tables.inputs import as_names

ZERO = 1e-10  # an eigenvalue below this share of the largest is zero


@dataclass(frozen=True, eq=False)
class LayoutCriterion:
    projector: np.ndarray  # P
    precision: float  # the mean of the diagonal of V⁻¹, beside which information is judged to be zero
    kinds: np.ndarray  # of each plot, in the book as it was given
    fixed: np.ndarray  # (values, any): the values are these columns times unknown effects,
    random: np.ndarray  # plus these times independent effects of variance 1
    treatments: slice  # which values are the treatments' own. The kinds come first, and may be the same
    strata: tuple[str, ...]  # columns that the moving terms share with the plots: a swap must keep them

    def incidence(self, kinds: np.ndarray) -> sparse.csr_array:
        plots = len(kinds)
        cells = (np.arange(plots), kinds)
        return sparse.csr_array((np.ones(plots), cells), (plots, len(self.fixed)))

    def errors(self, kinds: np.ndarray, ridge: float = 0.0) -> tuple[np.ndarray, bool]:
        """Λ, and whether every difference is estimable. A `ridge` on the fixed effects makes them all so."""
        incidence = self.incidence(kinds)
        columns = np.hstack([self.fixed, self.random])
        count = self.fixed.shape[1]
        information = columns.T @ (incidence.T @ (incidence.T @ self.projector).T) @ columns
        information += np.diag(np.where(np.arange(len(information)) < count, ridge * self.precision, 1))
        is_random = np.arange(len(information)) >= count
        squares = ((incidence @ columns) ** 2).sum(0)
        units = np.sqrt(self.precision * squares + is_random)
        units = positive_or_one(units)
        eigenvalues, vectors = np.linalg.eigh(information / units / units[:, None])
        kept = eigenvalues > ZERO
        directions = columns / units @ vectors
        undetermined = directions[self.treatments][:, ~kept]
        connected = (
            np.abs(undetermined - undetermined[0]).max(initial=0) < 1e-6 * np.abs(directions[self.treatments]).max()
        )
        half = directions[:, kept] / np.sqrt(eigenvalues[kept])
        return half @ half.T, bool(connected)

    def mean_variance(self, errors: np.ndarray) -> float:
        own = errors[self.treatments, self.treatments]
        count = len(own)
        centred_trace = own.trace() - own.mean() * count
        return float(2 * centred_trace / (count - 1))

    def value(self, kinds: np.ndarray) -> float:
        """Infinite for a layout that is disconnected."""
        errors, connected = self.errors(kinds)
        return self.mean_variance(errors) if connected else np.inf


def criterion_of(
    book: Any, formula: str, parameters: Any, moving: Sequence[str], options: Mapping[str, Any]
) -> LayoutCriterion:
    """`moving` are the columns that move with a treatment, its own first."""
    parsed = parse(formula)
    syntax = parse_residual(options["residual"])
    if parsed.traits or {*syntax.labels, *syntax.axes} & set(moving):
        raise JaxblockError(
            "A layout is judged for one response, whose residuals belong to the plots. Simplify the model."
        )
    factors = as_names(options["factors"])
    model = specify("~" + formula.partition("~")[2], book, **{**options, "factors": [*factors, moving[0]]})
    plots = len(model.frame)
    if not model.model.present.all():
        row = row_name(model.frame, int(model.model.present.argmin()))
        raise JaxblockError(f"{row} lacks a value that the model needs. Fill it in, or remove the plot.")
    require_memory(160 * plots**2, f"Judging a layout of {plots:,} plots", "Take one site at a time.")
    with on_host():
        return _split(model, from_named(model.model.covariance, parameters), list(moving))


def _columns_of(random: RandomTerm) -> set[str]:
    return {
        *random.grouping,
        *random.part.at[:1],
        *(name for term in random.part.effects for each in term for name in each.columns),
    }


def _split(model: Specification, params: np.ndarray, moving: list[str]) -> LayoutCriterion:
    covariance = model.model.covariance
    frame = model.frame
    plots = len(model.frame)
    units = model.model.row_weights**-0.5
    variance = (
        np.asarray(covariance.residual.among(covariance.split(params)[-1], np.arange(plots))) * units * units[:, None]
    )
    staying = [np.ones((plots, 1))]
    moved = [np.zeros((plots, 0))]
    moved_random = []
    used = set()
    for coded, effect in zip(model.coding.terms, model.coding.effects, strict=True):
        columns = {name for each in coded.variables for name in each.expression.columns}
        (moved if columns & set(moving) else staying).append(as_columns(effect))
        used |= columns if columns & set(moving) else set()
    for random, own in zip(model.random, covariance.split(params), strict=False):
        term = random.term.with_dense_kinship()
        prior = np.asarray(term.values(own).times(np.eye(term.effect.size)))
        if _columns_of(random) & set(moving):
            used |= _columns_of(random)
            moved_random.append((random, _root(prior)))
        else:
            variance = variance + term.effect.times(term.effect.times(prior).T)
    main = [
        bool(random.grouping) and set(random.grouping) <= set(moving) and not random.part.at
        for random, _ in moved_random
    ]
    if not (any(main) or any(moving[0] in each.expression.columns for each in model.coding.values)):
        raise JaxblockError(
            f"The formula has no effect of {moving[0]!r}. "
            f"Add it, or (1 | {moving[0]}), or name the column in ⟦treatment=⟧."
        )

    identifying = [name for name in moving if name in used]
    kinds = group_levels(frame, [*identifying, *sorted(used - set(moving))], None)[0]
    firsts = np.unique(kinds, return_index=True)[1]
    treatment = group_levels(frame, identifying, None)[0]
    if treatment.max() < 1:
        raise JaxblockError(f"A layout needs two or more levels of {moving[0]!r}.")
    fixed = np.hstack(moved)[firsts]
    random_parts = [random.term.effect.times(root)[firsts] for random, root in moved_random]
    count = int(treatment.max()) + 1
    random_columns = np.hstack([fixed[:, :0], *random_parts])
    if len(firsts) > count or not all(main):
        # A treatment's own effect is the average over its kinds, without the random interactions.
        average = as_columns(Effect(treatment[firsts], None, count)).T
        average /= average.sum(1, keepdims=True)
        own_parts = [
            is_main * root.reshape(count, -1, root.shape[1]).mean(1)
            if is_main and root.size and random.term.effect.levels == count and _is_by_level(random)
            else is_main * average @ part
            for is_main, part, (random, root) in zip(main, random_parts, moved_random, strict=True)
        ]
        fixed = np.vstack([fixed, average @ fixed])
        random_columns = np.vstack([random_columns, np.hstack([average[:, :0], *own_parts])])
    strata = tuple(sorted(used - set(moving)))
    return LayoutCriterion(
        *_projector(variance, np.hstack(staying)), kinds, fixed, random_columns, slice(len(fixed) - count, None), strata
    )


def _is_by_level(random: RandomTerm) -> bool:
    """Whether each plot has one of the term's columns, as in (0 + site | treatment)."""
    values = random.term.effect.values
    return values is not None and values.shape[1] > 1 and bool(((values != 0).sum(1) == 1).all())


def _root(covariance: np.ndarray) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors[:, eigenvalues > ZERO * eigenvalues[-1]] * np.sqrt(eigenvalues[eigenvalues > ZERO * eigenvalues[-1]])


def _projector(variance: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(variance))
    except np.linalg.LinAlgError:
        raise JaxblockError(
            "At these parameters the plots' covariance is singular. Give a positive residual variance."
        ) from None
    white = whitening @ columns
    basis, lengths, _ = np.linalg.svd(white / np.maximum(np.linalg.norm(white, axis=0), 1e-300), full_matrices=False)
    explained = basis[:, lengths > ZERO * lengths[0]].T @ whitening
    return whitening.T @ whitening - explained.T @ explained, float((whitening**2).sum(0).mean())
