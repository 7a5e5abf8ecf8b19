"""Randomisation tests: a term's labels are permuted as the trial was randomised, and each new design is fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.deviance import with_columns
from jaxblock.analysis.fixed.hypotheses import anova_table, hypotheses
from jaxblock.analysis.fixed.means import lies_within
from jaxblock.analysis.notes import noted
from jaxblock.analysis.resampling import refits
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.batches.same_requests import SameRequests
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.core.likelihood.simulation import refuse_frequencies
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.design import Design, model_of
from jaxblock.model.specification import Specification
from jaxblock.model.stacking import stack
from jaxblock.tables.frames import combine, group_levels

ELEMENTS_AT_ONCE = 2**24  # of the permuted model matrices


class Randomisation(NamedTuple):
    """Of one term. Its arrays are for the plots that were analysed."""

    columns: list[str]  # that are permuted
    units: np.ndarray  # of each plot. Its plots keep one label, as those of a whole plot do
    strata: np.ndarray  # of each unit. Labels stay within these

    def sources(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """For each permutation and plot, a plot whose label it takes."""
        in_order = np.argsort(self.strata, kind="stable")
        shuffled = np.empty((count, len(in_order)), int)
        shuffled[:, in_order] = np.argsort(self.strata + generator.random(shuffled.shape), axis=1)
        first_plots = np.unique(self.units, return_index=True)[1]
        return first_plots[shuffled][:, self.units]


def randomisation_table(
    analysis: Analysis, ddf: str | None, kind: str, within: Sequence[str], replicates: int, seed: int
) -> pd.DataFrame:
    refits.check_replicates(replicates, seed)
    analysis.require_likelihood("A randomisation test")
    specification = analysis.specification
    if specification.traits or analysis.separation.is_found:
        cause = "There are several traits" if specification.traits else "Some effect is infinite"
        raise JaxblockError(f'{cause}, so there is no randomisation test. Use ⟦test="bootstrap"⟧.')
    refuse_frequencies(analysis.model)
    for name in within:
        if name not in specification.frame or name in _response_columns(specification):
            known = [each for each in specification.frame if each not in _response_columns(specification)]
            raise unknown_name("column of the model to permute within called", name, known)
    table = anova_table(analysis, ddf, kind)[["num_df", "den_df", "F"]]
    found, notes = np.full((len(table), 3), np.nan), []
    for row, (term, weights) in zip(
        found, hypotheses(specification, analysis.system.least_squares, kind).items(), strict=True
    ):
        plan = _randomisation(specification, term, within) if np.isfinite(table.loc[term, "F"]) else "it has no F"
        notes.append(f"no test: {plan}" if isinstance(plan, str) else "")
        if not isinstance(plan, str):
            statistics = _permuted_statistics(analysis, plan, weights, analysis.method_of_df(ddf), replicates, seed)
            row[:] = refits.simulated_p_value(table.loc[term, "F"], statistics)
    if all(notes):
        reasons = "; ".join(
            f"{term}, {note.removeprefix('no test: ')}" for term, note in zip(table.index, notes, strict=True)
        )
        raise JaxblockError(f'No term can be permuted: {reasons}. Change ⟦within=⟧, or use ⟦test="bootstrap"⟧.')
    return noted(table.assign(p_value=found[:, 0], mc_error=found[:, 1], failed=found[:, 2]), notes)


def _response_columns(specification: Specification) -> list[str]:
    responses = (specification.formula.response, specification.formula.failures)
    return [name for each in responses if each is not None for name in each.columns]


def _randomisation(specification: Specification, name: str, within: Sequence[str]) -> Randomisation | str:
    """Or the reason why there is none."""
    term = next(each for each in specification.coding.terms if each.name == name)
    if len(term.variables) > 1:
        return "an interaction has no labels of its own to permute"
    columns = term.variables[0].expression.columns
    frame = specification.frame[specification.model.present]

    def codes_of(names: Sequence[str]) -> np.ndarray:
        return group_levels(frame, names, None)[0] if names else np.zeros(len(frame), int)

    labels, blocks = codes_of(columns), codes_of(within)
    if labels.min() < 0 or blocks.min() < 0:
        return "some plots have no label"
    if lies_within(blocks, labels):
        return f"it is the same throughout each level of {listing(within)}"
    units = np.arange(len(frame))
    for random in specification.written:
        own = codes_of(random.grouping)
        is_unit = bool(random.grouping) and lies_within(own, labels)
        effects = [column for effect in random.part.effects for each in effect for column in each.columns]
        if (is_unit and not lies_within(own, blocks)) or set(effects) & set(columns):
            return f"the random term {random.name} depends on it, and is not permuted with it"
        units = own if is_unit and own.max() < units.max() else units
    # Other factors keep their place, so their effects cannot pass for this one's.
    others = [
        codes[specification.model.present]
        for each, codes in specification.coding.values.items()
        if each.levels is not None
    ]
    strata = combine(
        [blocks, *(each for each in others if lies_within(units, each) and not lies_within(each, labels))]
    )[0]
    strata = blocks if lies_within(strata, labels) else strata
    return Randomisation(columns, units, strata[np.unique(units, return_index=True)[1]])


def _permuted_statistics(
    analysis: Analysis, plan: Randomisation, weights: np.ndarray, ddf: str, replicates: int, seed: int
) -> np.ndarray:
    """NaN where the fit fails, or the design estimates less than the trial's."""
    specification, model = analysis.specification, analysis.model.rebased(standardised=False)
    frame, rank = specification.frame[model.present], analysis.system.least_squares.active.sum()
    shape = (len(model.present), weights.shape[1])
    one = model_of(stack([Design._of(with_columns(model, np.zeros(shape)), None)]))
    functions = LinearFunctions((), (), (np.pad(weights, ((0, 0), (1, 0))),))  # see `with_columns`
    source = SameRequests(Requests(functions, (), ddf))
    generator = np.random.default_rng(seed % 2**64)

    def of_some(count: int) -> np.ndarray:
        sources = plan.sources(generator, count).ravel()
        permuted = frame.iloc[np.tile(np.arange(len(frame)), count)].reset_index(drop=True)
        permuted[plan.columns] = frame[plan.columns].iloc[sources].reset_index(drop=True)
        known, unseen = specification.coding.rows(permuted)
        columns = np.zeros((count, *shape))
        columns[:, model.present] = model.fixed.working_weights(known).toarray().reshape(count, len(frame), -1)
        models: Any = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape[1:])), one)
        effects = (models.fixed.effects[0], replace(models.fixed.effects[1], values=columns))
        design = Design._of(replace(models, fixed=replace(models.fixed, effects=effects)), None)
        Y = np.broadcast_to(specification.response, (count, shape[0]))
        batch, tables = run_parts(parts_of(design, Y), **refits.batch_options(analysis), requests=[source])
        assert tables is not None
        has_new_cell = abs(unseen).sum(1).reshape(count, -1).any(1)
        return np.where(batch.converged & (tables.rank == rank) & ~has_new_cell, tables.tests[0][0], np.nan)

    size = max(ELEMENTS_AT_ONCE // (shape[0] * shape[1]), 1)
    return np.concatenate([of_some(min(size, replicates - first)) for first in range(0, replicates, size)])
