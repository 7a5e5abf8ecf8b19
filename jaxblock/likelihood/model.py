"""A linear mixed model as arrays, and its restricted log-likelihood, score and information."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.structure import POWERS
from jaxblock.covariance.terms import Covariance
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.likelihood import derivatives
from jaxblock.likelihood.backends.decomposition import reduce
from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.interface import Backend, Response, weight_offsets
from jaxblock.likelihood.identifiability import identifiable
from jaxblock.linalg.arrays import Array, namespace, pytree, rank_tolerance, standard_numerics, take
from jaxblock.linalg.effects import Effect, cross
from jaxblock.linalg.least_squares import LeastSquares


@pytree
class Fixed:
    """The fixed effects in well-conditioned working columns, and the way back to the user's coefficients."""

    effects: tuple[Effect, ...]  # factors, the largest first; then, if there are any, the covariates as one effect
    recoding: Array  # (working columns, covariates): what each working covariate adds to each coefficient
    order: Array  # (coefficients,): the working column of each coefficient, or -1 if it is aliased

    def coefficients(self, working: Array) -> Array:
        """The user's coefficients, zero where aliased, from working ones of shape (working columns, ...)."""
        factors = len(working) - self.recoding.shape[1]
        plain = namespace(self, working).concatenate([working[:factors], 0 * working[factors:]])
        return take(plain + self.recoding @ working[factors:], self.order)

    def working_weights(self, weights: np.ndarray) -> np.ndarray:
        """Weights (m, coefficients) on the user's coefficients, as weights on the working ones."""
        factors = len(self.recoding) - self.recoding.shape[1]
        placed = np.zeros((len(weights), len(self.recoding)))
        placed[:, self.order[self.order >= 0]] = weights[:, self.order >= 0]
        return np.concatenate([placed[:, :factors], placed @ self.recoding], 1)


@pytree
class MixedModel:
    fixed: Fixed
    covariance: Covariance
    present: Array  # (n,): False for a row that is left out
    weights: Array | None  # (n,)
    held: Array | None  # (parameters,): NaN for one that is estimated
    prepared: Backend | None  # None where the design is reduced on the device, fit by fit

    @property
    def row_weights(self) -> Array:
        xp = namespace(self.present, self.weights)
        return xp.where(self.present, 1.0 if self.weights is None else self.weights, 0.0).astype(xp.result_type(float))

    @property
    def free(self) -> Array:
        if self.held is None:
            return np.ones(len(self.covariance.parameters), bool)
        return namespace(self.held).isnan(self.held)

    def prepare(self) -> Backend:
        if self.present.ndim != 1:
            raise JaxblockError(
                "This is a batch of designs, and one design is needed. Map the call with jax.vmap, or use fit_batch."
            )
        if self.prepared is not None:
            return self.prepared
        # Only the response and the parameters are differentiated: eigenvectors have no derivative at equal roots.
        model = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, self))
        least_squares = LeastSquares.build(model.fixed.effects, model.row_weights)
        return reduce(least_squares, model.covariance.terms, self.weights is not None, model.free, dense=False)

    def keeping(self, rows: Array) -> "MixedModel":
        """The model on some of its rows. Shapes stay as they are, so this can be mapped over patterns."""
        model = replace(self, present=self.present & rows, prepared=None)
        if not isinstance(self.prepared, Equations):
            return model
        least_squares = LeastSquares.build(self.fixed.effects, model.row_weights)
        log_gram, _ = weight_offsets(least_squares, self.weights is not None)
        backend = replace(self.prepared, least_squares=least_squares, log_gram=log_gram)
        return replace(model, prepared=replace(backend, identifiable=identifiable(backend, self.free)))

    def estimable(self, backend: Backend) -> Array:
        """Which of the user's coefficients the rows of `backend` determine."""
        least_squares = backend.least_squares
        gram = cross(least_squares.effects, least_squares.effects, least_squares.weights)
        xp = namespace(gram)
        rows = self.fixed.coefficients(xp.eye(len(gram), dtype=gram.dtype))
        missed = xp.abs(rows @ least_squares.solve(gram) - rows).max(1)
        return (self.fixed.order >= 0) & (missed <= rank_tolerance(gram) ** 0.6 * xp.abs(rows).max(1))


def parameter_units(covariance: Covariance, scale: Array) -> Array:
    """What each parameter is multiplied by when the variance of the response is multiplied by `scale`."""
    powers = [POWERS[parameter.kind] for parameter in covariance.parameters.values()]
    xp = namespace(scale)
    if all(power == 1 for power in powers):
        return scale * xp.ones(len(powers), scale.dtype)
    return scale ** xp.asarray(powers, scale.dtype)


def working_response(model: MixedModel, backend: Backend, y: Array) -> tuple[Response, Array]:
    """The response at unit variance where the model allows it, which keeps float32 in range; and its own variance."""
    response = backend.response(y)
    if model.covariance.scales:
        return response, response.scale
    xp = namespace(response)
    return Response(
        response.data * xp.sqrt(response.scale), xp.ones_like(response.scale), response.fault
    ), response.scale


def check_design(model: MixedModel) -> None:
    if not isinstance(model, MixedModel):
        raise JaxblockError(f"A jb.Design is needed, not {type(model).__name__}. Make one with Design.from_formula.")


def as_response(model: MixedModel, y: Array) -> Array:
    check_design(model)
    y = jnp.asarray(y if isinstance(y, jax.Array) else np.asarray(y), jnp.result_type(float))
    if model.present.ndim == 1 and y.shape != model.present.shape:
        raise JaxblockError(
            f"y has shape {y.shape}, but the design was made from {len(model.present)} rows. Give one value for each "
            "row, dropped rows included. For many responses use jax.vmap or fit_batch."
        )
    return y


def as_parameters(model: MixedModel, params: Array) -> Array:
    """From a sequence in order, or from a dict or Series by name."""
    check_design(model)
    names = list(model.covariance.parameters)
    if isinstance(params, Mapping) or hasattr(params, "to_dict"):
        named, parameters = dict(params), model.covariance.parameters
        if set(named) != set(names) or any(each.kind == "deviation" for each in parameters.values()):
            raise JaxblockError(
                f"Give params as an array in this order, as `solve` returns them: {listing(names, 20)}."
            )
        params = [named[name] for name in names]
    on_host = namespace(params) is np  # a constant stays one under jit, so that it can be checked
    params = np.asarray(params, jnp.result_type(float)) if on_host else jnp.asarray(params, jnp.result_type(float))
    if params.shape != (len(names),):
        raise JaxblockError(f"params has shape {params.shape}. Give one value for each of: {listing(names, 20)}.")
    return params


@jax.jit
@standard_numerics
def _loglik(params: Array, model: MixedModel, y: Array) -> Array:
    backend = model.prepare()
    response, _ = working_response(model, backend, y)
    working = params / parameter_units(model.covariance, response.scale)
    value = derivatives.loglik(backend.density, response.data, working, True)
    return value - backend.density.df * jnp.log(response.scale) / 2


def reml_loglik(params: Array, design: MixedModel, y: Array) -> jax.Array:
    """The log-density of orthonormal error contrasts of `y`: equation (13) of Patterson and Thompson (1971).

    `params` follows `design.parameter_names`: the variances in term order, with the residual last. The result is NaN
    where the covariance of the contrasts is not positive definite.
    """
    y = as_response(design, y)
    return _loglik(as_parameters(design, params), design, y)


_score = jax.jit(standard_numerics(jax.grad(_loglik)))


def score(params: Array, design: MixedModel, y: Array) -> jax.Array:
    """The gradient of `reml_loglik` in `params`."""
    y = as_response(design, y)
    return _score(as_parameters(design, params), design, y)


@functools.partial(jax.jit, static_argnums=3)
@standard_numerics
def _information(params: Array, model: MixedModel, y: Array, kind: str) -> Array:
    backend = model.prepare()
    response, _ = working_response(model, backend, y)
    density, units = backend.density, parameter_units(model.covariance, response.scale)
    expansion = derivatives.expand(density, response.data, density.values, params / units, True, kind != "average")
    return derivatives.information_matrices(expansion)[kind] / units / units[:, None]


def information(params: Array, design: MixedModel, y: Array, kind: str = "expected") -> jax.Array:
    """The "expected", "observed" or "average" information matrix of `reml_loglik` in `params`."""
    if kind not in ("expected", "observed", "average"):
        raise unknown_name("kind of information", kind, ("expected", "observed", "average"))
    y = as_response(design, y)
    return _information(as_parameters(design, params), design, y, kind)
