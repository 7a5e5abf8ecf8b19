"""The hypotheses of an analysis of variance, defined by the terms' full sets of cells and so by no coding."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import f_test
from jaxblock.analysis.notes import noted, with_boundary_notes
from jaxblock.core.linalg.effects import cross
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.linalg.subspaces import MANY_ROWS, sparse_complement, split, unit_columns
from jaxblock.errors import unknown_name
from jaxblock.memory import require_memory
from jaxblock.model.formulas.coding import CodedTerm, every_cell, owned_name
from jaxblock.model.specification import Specification

NO_WALD_TEST = "no Wald test: the effect is infinite. A likelihood-ratio test has a meaning"


def anova_table(analysis: Analysis, ddf: str | None, kind: str) -> pd.DataFrame:
    analysis.method_of_df(ddf)
    columns = len(analysis.system.least_squares.pivots)
    size = 8 * columns**2 * (12 + 3 * len(analysis.params))
    require_memory(size, f"Testing {columns:,} fixed effects", "Make the factor with the most levels random.")
    # Only Satterthwaite's rule depends on the basis of a hypothesis, and a sparse one is much quicker.
    any_basis = columns > MANY_ROWS and analysis.method_of_df(ddf) != "satterthwaite"
    tested = hypotheses(analysis.informative, analysis.system.least_squares, kind, any_basis)
    index = term_index(analysis, tested)

    def tests(ddf: str | None) -> pd.DataFrame:
        rows = [f_test(analysis, weights, ddf) for weights in tested.values()]
        return pd.DataFrame(rows, index, ["num_df", "den_df", "F", "p_value"])

    table = tests(ddf)
    notes = np.where(table["num_df"] == 0, "no test: aliased with other terms", "")
    if analysis.separation.is_found:
        whole = hypotheses(analysis.specification, analysis.model.least_squares(), kind)
        is_lost = np.array([len(whole.get(term, ())) > 0 for term in tested]) & table["F"].isna()
        notes = np.where(is_lost, NO_WALD_TEST, notes)
    elif analysis.has_infinite_effects:
        notes = np.where(table["F"].isna() & (table["num_df"] > 0), NO_WALD_TEST, notes)
    has_error = analysis.inference.negligible_variance is None
    notes = np.where(
        table["F"].isna() & (notes == "") & has_error, "too few degrees of freedom for this approximation", notes
    )
    is_partial = table["F"].notna() & analysis.separation.certain.any()
    table = noted(noted(table, notes), np.where(is_partial, "without the separated levels", ""))
    return with_boundary_notes(
        analysis, ddf, noted(table, notes_on_origins(analysis.specification, tested, kind)), tests
    )


def notes_on_origins(specification: Specification, terms: Iterable[Any], kind: str) -> list[str]:
    """Beside trt:age, the Type III test of trt is that of the lines at an age of 0, which may mean nothing."""
    if specification.codings:
        of_each = (_notes_in(specification.of(name), terms, kind) for name in specification.codings)
        return ["".join(notes) for notes in zip(*of_each, strict=True)]
    return _notes_in(specification, terms, kind)


def _notes_in(specification: Specification, terms: Iterable[Any], kind: str) -> list[str]:
    coding, present = specification.coding, np.asarray(specification.model.present)
    trait = specification.traits and specification.traits.column
    off_centre = {
        each
        for each, values in coding.values.items()
        if each.levels is None and (np.abs(values[present].mean(0)) > 0.01 * values[present].std(0)).any()
    }
    notes = {}
    for term in coding.terms if kind == "marginal" else ():
        own = set(term.variables)
        further = (each for other in coding.terms if own < set(other.variables) for each in other.covariates)
        names = dict.fromkeys(each.name for each in further if each in off_centre - own)
        if names:
            name = ":".join(each.expression.name for each in term.variables if each.name != trait)
            notes[owned_name(specification.predictor or "mean", name)] = (
                f"tested at {' and '.join(f'{each} = 0' for each in names)}; centre that to test at its mean"
            )
    return [notes.get(term[-1] if trait else term, "") for term in terms]


def term_index(analysis: Analysis, tested: dict[Any, np.ndarray]) -> pd.Index:
    traits = analysis.specification.traits
    if traits is None:
        return pd.Index(list(tested), name="term")
    return pd.MultiIndex.from_tuples(list(tested), names=[traits.column, "term"])


def hypotheses(
    specification: Specification, least_squares: LeastSquares, kind: str, any_basis: bool = False
) -> dict[Any, np.ndarray]:
    """By term, or with several traits by trait and term."""
    if kind not in ("marginal", "sequential"):
        raise unknown_name("kind of analysis of variance", kind, ("marginal", "sequential"))
    if specification.codings:
        views = {name: specification.of(name) for name in specification.codings}
        of_each = {name: hypotheses(own, own.model.least_squares(), kind) for name, own in views.items()}
        return {owned_name(name, term): weights for name, own in of_each.items() for term, weights in own.items()}
    traits, present = specification.traits, specification.model.present
    if traits is None:
        return _within_rows(specification, least_squares, kind, present, any_basis=any_basis)
    tested: dict[Any, np.ndarray] = {}
    labels = specification.frame[traits.column]
    for trait in traits.names:
        own = _within_rows(specification, least_squares, kind, present & (labels == trait).to_numpy(), traits.column)
        tested |= {(trait, name): weights for name, weights in own.items()}
    return tested


def _within_rows(
    specification: Specification,
    least_squares: LeastSquares,
    kind: str,
    rows: np.ndarray,
    trait: str | None = None,
    any_basis: bool = False,
) -> dict[str, np.ndarray]:
    """For each term, the functions of the working coefficients that its test sets to zero, within these rows."""
    spanned = _terms_in_working_columns(specification, least_squares, rows)
    elsewhere = [np.zeros((len(least_squares.pivots), 0))]
    if trait is not None:
        elsewhere += _terms_in_working_columns(
            specification, least_squares, specification.model.present & ~rows
        ).values()
        spanned = {term: columns for term, columns in spanned.items() if term.variables and np.any(columns)}
    apart = np.concatenate(elsewhere, 1)
    if kind == "sequential":
        found = _sequential(specification, least_squares, spanned, apart)
    else:
        # Missing plots may leave working columns aliased. Those have no coefficient.
        active = np.asarray(least_squares.active)
        found = _type_three({term: columns[active] for term, columns in spanned.items()}, apart[active], any_basis)
        found = {term: _on_all_columns(weights, active) for term, weights in found.items()}
    names = {term: ":".join(each.expression.name for each in term.variables if each.name != trait) for term in found}
    return {names[term]: weights for term, weights in found.items() if names[term]}


def _on_all_columns(weights: np.ndarray, active: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(weights), len(active)))
    whole[:, active] = weights
    return whole


def _terms_in_working_columns(
    specification: Specification, least_squares: LeastSquares, rows: np.ndarray
) -> dict[CodedTerm, np.ndarray]:
    """For each term, B with X B = its columns for every cell. A function c'β gives those cells the weights c'B."""
    coding = specification.coding
    terms = [term.variables for term in coding.terms]
    # A factor brings the constant with it, whether or not the formula has an intercept.
    if () not in terms and any(not term.covariates for term in coding.terms):
        terms.insert(0, ())
    spanned = {}
    for variables in terms:
        term, effect = every_cell(variables, coding.values, rows)
        spanned[term] = least_squares.solve(cross(least_squares.effects, [effect], least_squares.weights))
    return spanned


def _type_three(
    spanned: dict[CodedTerm, np.ndarray], apart: np.ndarray, any_basis: bool
) -> dict[CodedTerm, np.ndarray]:
    """SAS's definition: the estimable functions of a term and of the terms that contain it, orthogonal to those of the
    containing terms alone. Without empty cells these are the contrasts among equally weighted means."""
    hypotheses = {}
    for term, own in spanned.items():
        if not term.variables:
            continue
        others = [apart, *(columns for other, columns in spanned.items() if not other.contains(term))]
        beside = unit_columns(np.concatenate(others, 1))
        is_in_no_other = len(others) == len(spanned)
        if any_basis and is_in_no_other and (found := sparse_complement(beside)) is not None:
            hypotheses[term] = found.T
            continue
        allowed = split(beside)[1]
        involved, containing_only = (allowed @ basis for basis in split(allowed.T @ unit_columns(own)))
        cells = np.concatenate([columns for other, columns in spanned.items() if other.contains(term)], 1)
        # Made orthonormal in the cells' weights, so that Satterthwaite's rule, too, depends on no coding.
        functions = np.concatenate([containing_only, involved], 1)
        triangle = np.asarray(np.linalg.qr(cells.T @ functions, mode="r"))
        orthonormal = np.linalg.solve(triangle.T, functions.T) if functions.size else functions.T
        hypotheses[term] = orthonormal[containing_only.shape[1] :]
    return hypotheses


def _sequential(
    specification: Specification, least_squares: LeastSquares, spanned: dict[CodedTerm, np.ndarray], apart: np.ndarray
) -> dict[CodedTerm, np.ndarray]:
    """Each term after those before it, in the unweighted metric of X'X, as in lmerTest and SAS."""
    gram = cross(least_squares.effects, least_squares.effects, specification.model.present.astype(float))
    root = np.linalg.cholesky(gram + np.diag(~least_squares.active)).T
    remaining = split(unit_columns(root @ apart))[1]
    hypotheses = {}
    for term, columns in spanned.items():
        added, remaining = (remaining @ basis for basis in split(remaining.T @ unit_columns(root @ columns)))
        hypotheses[term] = added.T @ root
    return hypotheses
