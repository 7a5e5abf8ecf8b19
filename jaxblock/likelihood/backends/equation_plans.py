"""What the plans of the mixed model equations share."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.interface import Backend, weight_offsets
from jaxblock.likelihood.identifiability import identifiable
from jaxblock.likelihood.model import MixedModel, Plan
from jaxblock.linalg.arrays import Scalar
from jaxblock.linalg.least_squares import LeastSquares


class Constants(NamedTuple):
    """What the equations need that depends on no parameter and no response: a model's `cache`."""

    least_squares: LeastSquares
    log_gram: Scalar

    @classmethod
    def of(cls, model: MixedModel) -> "Constants":
        least_squares = model.least_squares()
        return cls(least_squares, weight_offsets(least_squares, model.weights is not None)[0])


class EquationsPlan(Plan):
    def build(self, model: MixedModel, constants: Constants) -> Equations:
        raise NotImplementedError

    def backend(self, model: MixedModel) -> Backend:
        if model.cache is not None:
            return self.build(model, model.cache)
        backend = self.equations(model)
        return replace(backend, identifiable=identifiable(jax.lax.stop_gradient(backend), model.free))

    def equations(self, model: MixedModel) -> Equations:
        model = jax.tree.map(jnp.asarray, replace(model, cache=None))
        return self.build(model, Constants.of(model))

    def fit_size(self, model: MixedModel) -> int:
        def first(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                np.shape(leaf)[model.present.ndim - 1 :], jax.dtypes.canonicalize_dtype(leaf.dtype)
            )

        if model.cache is None:
            shapes = jax.eval_shape(lambda one: one.plan.equations(one), jax.tree.map(first, model))
        else:
            shapes = self.build(model, model.cache)
        return shapes.evaluation_size * len(model.covariance.parameters)
