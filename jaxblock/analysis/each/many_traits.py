"""Many traits of one trial: its model is read once, and one batch finds the estimates of all."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fitting import Estimation
from jaxblock.analysis.resampling.refits import batch_options, design_of
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.core.solvers.estimate import given_estimate
from jaxblock.core.systems.protocol import SMALL
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.responses import response_values
from jaxblock.model.specification import model_columns
from jaxblock.status import is_answer

MANY_TRAITS = 200  # from which a batch repays its compilation
LEAST_RESIDUAL = 1e-6  # of the whole variance. Below it the single fit has a more careful method


def suits_a_batch(likelihood: Likelihood, search: Estimation) -> bool:
    """A model of variance components, of which nothing but the response depends on the response."""
    model, specification = likelihood.model, likelihood.specification
    is_usual_search = search.solver == "auto" and (search.start, search.max_iterations, search.algebra) == (None,) * 3
    is_plain = model.family is None and model.covariance.components_only and model.held is None
    is_plain &= not (specification.traits or specification.offsets or search.negative)
    return search.maximises and is_usual_search and is_plain and likelihood.system.density.cost.size <= SMALL


def with_response(like: Likelihood, formula: Formula, frame: pd.DataFrame, search: Estimation) -> Likelihood:
    """For another trait that was recorded on the same plots."""
    frame = model_columns(formula, frame, like.specification.options)
    y = response_values(formula.response, frame, like.model.present)
    specification = replace(like.specification, formula=formula, frame=frame, y=y)
    return Likelihood.of(specification, like.model, search.host, like.options.restricted)


def batched(likelihoods: Mapping[Entry, Likelihood], search: Estimation) -> dict[Entry, Analysis]:
    """Those that a batch can fit. The others, and any that it fails on, are left to be fitted singly."""
    trials: dict[tuple[object, ...], dict[Entry, Likelihood]] = defaultdict(dict)
    for entry, likelihood in likelihoods.items():
        if suits_a_batch(likelihood, search) and not likelihood.problem.fault:
            trials[entry.trial][entry] = likelihood
    found: dict[Entry, Analysis] = {}
    for traits in trials.values():
        fullest = max(traits.values(), key=lambda each: each.model.present.sum())
        within = {entry: each for entry, each in traits.items() if _is_part_of(each, fullest)}
        if len(within) >= MANY_TRAITS:
            found |= _of_one_trial(within, fullest)
    return found


def _is_part_of(part: Likelihood, whole: Likelihood) -> bool:
    """With fewer plots a term such as poly(x, 2) spans the same columns, but scale(x) in a random term does not."""
    if not (part.model.present <= whole.model.present).all():
        return False
    is_same = np.array_equal(part.model.present, whole.model.present)
    specification = part.specification
    has_columns_alone = all(each.expression.column for each in specification.coding.values)
    has_plain_groups = all(each.term.effect.values is None for each in specification.random)
    return is_same or (has_columns_alone and has_plain_groups)


def _of_one_trial(traits: Mapping[Entry, Likelihood], fullest: Likelihood) -> dict[Entry, Analysis]:
    first = Analysis.maximising(fullest)
    Y = np.array([each.specification.y for each in traits.values()])
    batch, _ = run_parts(parts_of(design_of(first), Y), **batch_options(first))
    found = {}
    for row, (entry, likelihood) in enumerate(traits.items()):
        params, loglik = batch.params[row].astype(float), batch.loglik[row]
        if is_answer(batch.status[row]) and params[-1] > LEAST_RESIDUAL * params.sum():
            estimate = given_estimate(likelihood.model, params)._replace(
                loglik=loglik, status=batch.status[row], iterations=batch.iterations[row]
            )
            found[entry] = Analysis(likelihood, first.method, estimate, float(loglik), None)
    return found
