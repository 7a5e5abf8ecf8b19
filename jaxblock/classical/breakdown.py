"""Basson's (1965, section IV.D) breakdown into single degrees of freedom, and the weighted estimator built on it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.classical.designs import host_response, on_host
from jaxblock.core.linalg.arrays import rank_tolerance
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.moments.error_contrasts import Contrasts
from jaxblock.core.moments.quadratic_forms import MomentEquations, eliminating
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.design import Design

EQUAL = 1e-9  # eigenvalues that differ by less than this share of a term's largest are one eigenvalue


class Group(NamedTuple):
    """Single degrees of freedom with one expectation."""

    term: int  # the line that they belong to
    vectors: np.ndarray  # (contrasts, df), orthonormal
    expectation: np.ndarray  # the coefficient of each variance in their mean square


def common_eigenspaces(space: np.ndarray, components: np.ndarray, order: Sequence[int], term: int = 0) -> list[Group]:
    """Splits a space by the eigenvalues of one term's Gₚ, each part by those of the next term, and so on."""
    spaces = [space] if space.shape[1] else []
    sizes = np.linalg.norm(components, axis=(1, 2))
    for index in order:
        parts = []
        for part in spaces:
            eigenvalues, vectors = np.linalg.eigh(-part.T @ components[index] @ part)
            parts += np.split(part @ vectors, np.flatnonzero(np.diff(eigenvalues) > EQUAL * sizes[index]) + 1, axis=1)
        spaces = parts
    if not spaces:
        return []
    rotation = np.concatenate(spaces, 1)
    ends = np.cumsum([part.shape[1] for part in spaces])
    diagonals = np.stack([((component @ rotation) * rotation).sum(0) for component in components], 1)
    diagonals = np.where(diagonals > EQUAL * sizes / 1000, diagonals, 0)
    return [Group(term, part, rows.mean(0)) for part, rows in zip(spaces, np.split(diagonals, ends), strict=False)]


def _groups(contrasts: Contrasts, order: Sequence[int]) -> list[Group]:
    loadings = contrasts.unit_loadings
    components = contrasts.components()
    groups = []
    for place, term in enumerate(order):
        line = eliminating(loadings[term], [loadings[earlier] for earlier in order[:place]])
        groups += common_eigenspaces(line, components, order[place:], term)
    return groups


def _with_error(contrasts: Contrasts, groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    """The degrees of freedom and expected mean squares of the groups, and last of pure error if there is any."""
    df, expectations = [group.vectors.shape[1] for group in groups], [group.expectation for group in groups]
    if contrasts.error_df > 0:
        df.append(int(contrasts.error_df))
        expectations.append(np.eye(len(contrasts.loadings) + 1)[-1])
    return np.array(df), np.array(expectations)


def weighted_equations(model: MixedModel, contrasts: Contrasts, prior: np.ndarray) -> MomentEquations:
    """(Z'D⁻¹Z)⁻¹Z'D⁻¹M of section IV.D.2, for the groups' mean squares M and their covariance D at the prior."""
    groups = _groups(contrasts, range(len(prior) - 1))
    prior = prior / prior[-1]
    df, expectations = _with_error(contrasts, groups)
    gram = expectations.T @ expectations
    if not independent(gram, rank_tolerance(gram) * gram.diagonal()).all():
        raise JaxblockError('The mean squares of the breakdown do not separate the variances. Use ⟦method="minque"⟧.')
    rotation = np.concatenate([np.zeros((len(contrasts.used), 0)), *(group.vectors for group in groups)], 1)
    is_group = np.arange(len(df)) < len(groups)
    averaging = np.repeat(np.diag(1 / df), df * is_group, axis=0)
    covariance = rotation.T @ np.tensordot(prior, contrasts.components(), 1) @ rotation
    is_error = (np.arange(len(df)) == len(groups)) / df
    weights = np.linalg.solve(averaging.T @ covariance**2 @ averaging + np.diag(is_error), expectations)
    forms = np.stack([rotation * column @ rotation.T for column in (averaging @ weights).T])
    return MomentEquations.of(model, contrasts, forms, is_error @ weights)


def mean_square_table(
    lines: Sequence[str], names: Iterable[str], df: np.ndarray, expectations: np.ndarray, sums: np.ndarray | None
) -> pd.DataFrame:
    """Each line's degrees of freedom, its squares if there is a response, and its expected mean square."""
    columns = {"df": df}
    if sums is not None:
        columns |= {"sum_sq": sums, "mean_sq": sums / np.where(df != 0, df, np.nan)}
    columns |= {f"var({name})": column for name, column in zip(names, expectations.T, strict=True)}
    return pd.DataFrame(columns, pd.Index(lines, name="source"))


def _read_order(names: list[str], order: str | Iterable[str]) -> list[int]:
    first = [order] if isinstance(order, str) else list(order)
    for name in first:
        if name not in names:
            raise unknown_name("random term", name, names)
    if len(set(first)) < len(first):
        raise JaxblockError(f"⟦order=⟧ names a term twice: {listing(first)}. Name each at most once.")
    return [names.index(name) for name in dict.fromkeys([*first, *names])]


def single_degrees(design: Design, y: ArrayLike | None = None, order: str | Iterable[str] = ()) -> pd.DataFrame:
    """The analysis of variance split into single degrees of freedom, with those of equal expectation gathered.

    Parameters
    ----------
    design
        A `Design`.
    y
        A response, for the observed mean squares.
    order
        The random terms to eliminate first, after the fixed effects. The others follow as written.

    Returns
    -------
    pandas.DataFrame
        A row for each expectation. A column such as "var(block)" holds that variance's coefficient in it.

    Raises
    ------
    JaxblockError
        If a term is unknown, or has more than one variance.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> print(jb.classical.single_degrees(design).round(3))
              df  var(block)  var(residual)
    source
    block      1       2.667            1.0
    block      2       1.667            1.0
    residual   3       0.000            1.0
    """
    model = on_host(design, "The breakdown into single degrees of freedom")
    names = list(model.covariance.parameters)
    contrasts = Contrasts.of(model, model.system())
    groups = _groups(contrasts, _read_order(names[:-1], order))
    df, expectations = _with_error(contrasts, groups)
    lines = [*(names[group.term] for group in groups), names[-1]][: len(df)]
    sums = None
    if y is not None:
        values, error, scale, _ = contrasts.squares(host_response(design, y))
        values = values * np.sqrt(scale)
        error = error * scale
        sums = np.array([*(((values @ group.vectors) ** 2).sum() for group in groups), error])[: len(df)]
    return mean_square_table(lines, names, df, expectations.reshape(len(df), len(names)), sums)
