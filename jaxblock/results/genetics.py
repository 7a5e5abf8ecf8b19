"""Heritabilities of single records and correlations between traits, with their standard errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.linalg.arrays import Array, Matrix, Params, Vector
from jaxblock.model.random_terms import RandomTerm
from jaxblock.results.analysis import Analysis
from jaxblock.results.parameters import residual_covariance, with_errors


def genetic_parameters(analysis: Analysis, name: str) -> pd.DataFrame:
    specification, covariance = analysis.specification, analysis.model.covariance
    response = specification.formula.response
    traits = specification.traits.names if specification.traits else (response.name if response else "y",)
    own = None if name == "residual" else specification.random_term(name)
    labels = residual_covariance(analysis, analysis.params)[0] if own is None else own.columns
    parts = [_trait_columns(each, traits) for each in specification.random]
    has_total = own is not None and all(each is not None for each in parts)
    pairs = list(itertools.combinations(range(len(labels)), 2))
    if not (has_total or pairs):
        raise JaxblockError(
            f"{name!r} has no correlations, and a heritability needs every random term in the form (1 | factor). For "
            "another ratio use delta()."
        )

    def matrix_of(index: int, params: Params) -> Matrix:
        term = covariance.terms[index]
        matrix = term.within_matrix(covariance.split(params)[index])
        return matrix if term.to_user is None else term.to_user @ matrix @ term.to_user.T

    def figures(params: Params) -> Vector:
        index = None if own is None else specification.random.index(own)
        matrix = residual_covariance(analysis, params)[1] if index is None else matrix_of(index, params)
        found: list[Array] = []
        if has_total and index is not None:
            shares = [columns @ matrix_of(at, params).diagonal() for at, columns in enumerate(parts)]
            found += list(shares[index] / (sum(shares) + residual_covariance(analysis, params)[1].diagonal()))
        return jnp.stack([*found, *(matrix[i, j] / jnp.sqrt(matrix[i, i] * matrix[j, j]) for i, j in pairs)])

    rows = [("heritability", trait, None) for trait in traits if has_total]
    table = pd.DataFrame(
        [*rows, *(("correlation", labels[i], labels[j]) for i, j in pairs)], None, ["quantity", "trait", "other"]
    )
    table = table.join(with_errors(analysis, jax.jit(figures)))
    unknown = [
        own is None and pair in specification.unpaired for pair in zip(table["trait"], table["other"], strict=True)
    ]
    table.loc[np.array(unknown) | table["estimate"].isna(), ["estimate", "std_error"]] = np.nan
    return table


def _trait_columns(random: RandomTerm, traits: tuple[str, ...]) -> np.ndarray | None:
    """How many times each of a term's variances enters the variance of each trait, if that is the same in all plots."""
    if random.part.at or not (random.coding is None or random.columns == traits):
        return None
    return len(random.term.effect.memberships) * (
        np.ones((len(traits), 1)) if random.coding is None else np.eye(len(traits))
    )
