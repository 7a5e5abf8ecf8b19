"""A small model padded to one of a few sizes, so that a user's next trial finds its programs compiled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxblock.covariance.autoregressive import Autoregressive
from jaxblock.covariance.kronecker import Kronecker
from jaxblock.covariance.residuals import Residual, ResidualModel
from jaxblock.covariance.total import Covariance
from jaxblock.likelihood.backends import elimination, grid_plans
from jaxblock.likelihood.backends.bordered import BorderedPlan
from jaxblock.likelihood.backends.equation_plans import Constants
from jaxblock.likelihood.backends.general import GeneralPlan
from jaxblock.likelihood.backends.grid import GridPlan
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, pad_to, standard_count
from jaxblock.linalg.effects import Effect, spans

LARGEST = 3e5  # size of an evaluation. Beyond it, the padding would cost more time than compiling does


@dataclass(frozen=True, eq=False)
class Standard:
    """A backend, and where the model's own columns stand in it. Added rows are absent, and added levels are empty."""

    backend: Any
    fixed: np.ndarray
    random: np.ndarray

    def of_rows(self, y: Array) -> np.ndarray:
        return pad_to(y, self.backend.least_squares.weights.shape)


def at_standard_size(model: MixedModel) -> Standard:
    padded = _padded(model) if _can_be_padded(model) else model
    pairs = ((model.fixed.effects, padded.fixed.effects), (model.covariance.effects, padded.covariance.effects))
    return Standard(padded.backend(), *(_columns(own, wider) for own, wider in pairs))


def _columns(own: tuple[Effect, ...], wider: tuple[Effect, ...]) -> np.ndarray:
    starts = (span.start for span in spans(wider))
    return np.concatenate(
        [np.arange(0), *(start + np.arange(each.size) for each, start in zip(own, starts, strict=True))]
    )


def _can_be_padded(model: MixedModel) -> bool:
    covariance = model.covariance
    plain = covariance.equivariant and all(term.between is None for term in covariance.terms)
    indexed = type(model.plan) in (BorderedPlan, GeneralPlan, GridPlan)
    return plain and indexed and model.backend().density.evaluation_size <= LARGEST


def _padded(model: MixedModel) -> MixedModel:
    rows = max(256, 1 << (len(model.present) - 1).bit_length())

    def longer(array: Any, fill: int = 0) -> Any:
        return None if array is None else pad_to(array, (rows, *array.shape[1:]), fill)

    def effect(own: Effect) -> Effect:
        levels = own.levels if own.levels == 1 else standard_count(own.levels)
        return Effect(longer(own.codes, -1), longer(own.values), levels, longer(own.also, -1))

    def residual(own: ResidualModel) -> ResidualModel:
        axes = [
            replace(axis, size=standard_count(axis.size)) if isinstance(axis, Autoregressive) else axis
            for axis in own.structure.factors
        ]
        positions = tuple(map(longer, own.positions))
        return replace(
            own,
            structure=Kronecker(tuple(axes)),
            positions=positions,
            sections=longer(own.sections, -1),
            blocks=longer(own.blocks, -1),
        )

    terms = tuple(replace(term, effect=effect(term.effect)) for term in model.covariance.terms)
    covariance = Covariance(terms, Residual(tuple(map(residual, model.covariance.residual.models))))
    fixed = replace(model.fixed, effects=tuple(map(effect, model.fixed.effects)))
    padded = MixedModel(fixed, covariance, longer(model.present), longer(model.weights), model.held, model.plan)
    if isinstance(model.plan, BorderedPlan):
        plan: Any = elimination.bordered(padded, elimination.grouping_for(padded), standard_count)
    elif isinstance(model.plan, GridPlan):
        plan = grid_plans.grid(padded, multiple=8)[0]
    else:
        plan = elimination.general(padded, elimination.residual_groups(padded), None, standard_count)[0]
    return replace(padded, plan=plan, cache=Constants.of(padded))
