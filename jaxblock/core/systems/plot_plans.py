"""What the plans of the dense system and of the mixed model equations share."""

from dataclasses import field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import STATIC, Scalar, pytree
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.identifiability import identifiable
from jaxblock.core.systems.model import MixedModel, Plan
from jaxblock.core.systems.protocol import PlotSystem, System
from jaxblock.core.systems.responses import weight_offsets


class Constants(NamedTuple):
    """What the equations need that depends on no parameter and no response: a model's `cache`."""

    least_squares: LeastSquares
    log_gram: Scalar

    @classmethod
    def of(cls, model: MixedModel) -> "Constants":
        least_squares = model.on_rows().least_squares()
        return cls(least_squares, weight_offsets(least_squares, model.weights is not None)[0])


class PlotPlan(Plan):
    def build(self, model: MixedModel, constants: Constants) -> PlotSystem:
        raise NotImplementedError

    def system(self, model: MixedModel) -> System:
        if model.cache is not None:
            return self.build(model, model.cache)
        system = self.on_plots(model)
        return system.with_identifiability(identifiable(jax.lax.stop_gradient(system), model.free))

    def on_plots(self, model: MixedModel) -> PlotSystem:
        model = jax.tree.map(jnp.asarray, replace(model, cache=None))
        return self.build(model, Constants.of(model))

    def equations(self, model: MixedModel) -> PlotSystem:
        return self.build(model, model.cache or Constants.of(model))

    def fit_size(self, model: MixedModel) -> int:
        def first(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                np.shape(leaf)[model.present.ndim - 1 :], jax.dtypes.canonicalize_dtype(leaf.dtype)
            )

        if model.cache is None:
            shapes = jax.eval_shape(lambda one: one.plan.on_plots(one), jax.tree.map(first, model))
        else:
            shapes = self.build(model, model.cache)
        return shapes.density.cost.size * len(model.covariance.parameters)


@pytree
class WholeGridsPlan(PlotPlan):
    """Gives a system the sparse precision of each spatial term, in place of its dense covariance.

    That serves Laplace's approximation. Inference needs the tangents of the covariance, whose inverses are not sparse.
    """

    sparse: PlotPlan
    shapes: tuple[tuple[int, ...] | None, ...] = field(metadata=STATIC)  # of each term's grid

    def name(self, model: MixedModel) -> str:
        return self.sparse.name(model)

    def build(self, model: MixedModel, constants: Constants) -> PlotSystem:
        return self.sparse.build(replace(model, covariance=model.covariance.on_whole_grids(self.shapes)), constants)


@pytree
class GeneralisedPlan(PlotPlan):
    """Maximum likelihood searches for the fixed effects, and so factorises equations that have none."""

    whole: PlotPlan
    random: PlotPlan

    @property
    def without_fixed(self) -> PlotPlan:
        return self.random

    def name(self, model: MixedModel) -> str:
        return self.whole.name(model)

    def build(self, model: MixedModel, constants: Constants) -> PlotSystem:
        return self.whole.build(model, constants)
