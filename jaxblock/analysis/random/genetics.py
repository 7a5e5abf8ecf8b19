"""Heritabilities of single records and correlations between traits or terms, with their standard errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.variances.parameters import residual_covariance, with_errors
from jaxblock.core.linalg.arrays import Array, Matrix, Params, Vector
from jaxblock.errors import JaxblockError
from jaxblock.model.random_terms import RandomTerm
from jaxblock.tables.pedigree_columns import names_a_dam, names_a_parent


def genetic_parameters(analysis: Analysis, name: str | tuple[str, ...]) -> pd.DataFrame:
    """A term that shares a covariance with others is reported with them."""
    specification, covariance = analysis.specification, analysis.model.covariance
    traits = specification.traits.names if specification.traits else (specification.response_name,)
    index = None if name == "residual" else specification.index_of(specification.random_term(name))
    own = None if index is None else specification.random[index]
    labels = residual_covariance(analysis, analysis.params)[0] if own is None else own.columns
    has_total = own is not None and all(_trait_columns(each, traits) is not None for each in specification.written)
    pairs = list(itertools.combinations(range(len(labels)), 2))
    if not (has_total or pairs):
        raise JaxblockError(
            f"{name!r} has no correlations, and a heritability needs every random term in the form (1 | factor). For "
            "another ratio use delta()."
        )
    reported = (own.members or (own,)) if own is not None and has_total else ()

    def matrix_of(index: int, params: Params) -> Matrix:
        term = covariance.terms[index]
        matrix = term.within_matrix(covariance.split(params)[index])
        return matrix if term.to_user is None else term.to_user @ matrix @ term.to_user.T

    def part_of(first: RandomTerm, second: RandomTerm, params: Params) -> Vector:
        """The covariance of two terms' effects of one individual, for each trait."""
        left, right = (_trait_columns(each, traits) for each in (first, second))
        matrix = matrix_of(specification.index_of(first), params)[first.own_columns, second.own_columns]
        return (left @ matrix * right).sum(1)

    def figures(params: Params) -> Vector:
        matrix = residual_covariance(analysis, params)[1] if index is None else matrix_of(index, params)
        found: list[Array] = []
        if reported:
            total = residual_covariance(analysis, params)[1].diagonal()
            for whole in specification.random:
                for first, second in itertools.product(whole.members or (whole,), repeat=2):
                    total = total + _relationship(first, second) * part_of(first, second, params)
            for each in reported:
                genetic = _relationship(each, each) * part_of(each, each, params)
                found.extend(genetic / total)
        return jnp.stack([*found, *(matrix[i, j] / jnp.sqrt(matrix[i, i] * matrix[j, j]) for i, j in pairs)])

    rows = [(_quantity(each, reported), trait, None) for each in reported for trait in traits]
    table = pd.DataFrame(
        [*rows, *(("correlation", labels[i], labels[j]) for i, j in pairs)], None, ["quantity", "trait", "other"]
    )
    table = table.join(with_errors(analysis, jax.jit(figures)))
    unknown = [
        own is None and pair in specification.unpaired for pair in zip(table["trait"], table["other"], strict=True)
    ]
    table.loc[np.array(unknown) | table["estimate"].isna(), ["estimate", "std_error"]] = np.nan
    return table


def _relationship(first: RandomTerm, second: RandomTerm) -> float:
    """How often their covariance enters the variance of a record. An animal has half of each parent's genes."""
    if first is second:
        return len(first.grouping) if first.part.overlaid else 1
    is_parent_and_offspring = names_a_parent(first.grouping[0]) != names_a_parent(second.grouping[0])
    return 0.5 if first.relatives is not None and is_parent_and_offspring else 0


def _quantity(random: RandomTerm, together: tuple[RandomTerm, ...]) -> str:
    pair = together if len(together) == 2 else ()
    dams = [each for each in pair if names_a_dam(each.grouping[0])]
    other_parents = [each for each in pair if each not in dams and names_a_parent(each.grouping[0])]
    if len(dams) == 1 and not other_parents:
        return "maternal heritability" if random in dams else "direct heritability"
    return "heritability" if len(together) == 1 else f"heritability of {random.name}"


def _trait_columns(random: RandomTerm, traits: tuple[str, ...]) -> np.ndarray | None:
    """Which of a term's effects enters each trait, if that is the same in all plots."""
    if random.part.at or not (random.coding is None or random.columns == traits):
        return None
    count = len(traits)
    return np.ones((count, 1)) if random.coding is None else np.eye(count)
