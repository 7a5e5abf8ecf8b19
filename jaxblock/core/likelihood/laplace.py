"""Laplace's approximation to the likelihood of a generalised mixed model.

Given the random effects b, plots are independent with η = offset + Xβ + Zb. Let g and W be the first derivative of a
plot's log-density in η, and minus its second. Newton's method for the mode of b solves the mixed model equations
with the weights W, so the Gaussian systems do all of the algebra. At the mode b = GZ'g, and

    log L = Σ log f(y | η) - g'ZGZ'g / 2 - log|I + GZ'WZ| / 2.

REML integrates over β as well, which then joins b in the equations. ML leaves β to the search, and its system has none.
"""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.families.family import Family
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.loglik import LOG_TWO_PI
from jaxblock.core.likelihood.quadrature import quadrature_correction
from jaxblock.core.likelihood.separation import FAR_OUT, Separation
from jaxblock.core.linalg.arrays import STATIC, Array, Params, PerPlot, Scalar, Tree, Vector, namespace, pytree
from jaxblock.core.linalg.effects import Effect, times, totals
from jaxblock.core.linalg.loops import while_loop
from jaxblock.core.systems.equations.base import Equations, Terms
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.effort import Cost

MOST_STEPS = 60  # of Newton's method


class Mode(NamedTuple):
    eta: PerPlot
    integrated: Vector  # the fixed effects, if they are integrated over


class Evaluated(NamedTuple):
    mode: Mode
    score: PerPlot  # g
    weights: PerPlot  # W
    factor: Tree  # of the equations there, as a constant


class LatentShift(NamedTuple):
    """From the η of the search to that of an ordinal family, which differ if some threshold is infinite."""

    of_plots: PerPlot
    of_gaps: Vector  # for each unit of them

    @classmethod
    def of(cls, family: Family, separation: Separation) -> "LatentShift | None":
        if separation.gaps is None:
            return None
        assert isinstance(family, Ordinal)
        by_gap = family.thresholds(np.eye(len(family.parameters), dtype=separation.direction.dtype))
        return cls(FAR_OUT * separation.direction * ~separation.certain, separation.gaps.centre @ by_gap)


@pytree
class Laplace:
    """One response, with all that its likelihood needs. Both g and W include the plots' frequencies."""

    system: Equations  # of the effects that are integrated over
    searched: tuple[Effect, ...]  # the fixed effects that are not
    y: PerPlot  # a possible value even where there is no plot
    trials: PerPlot
    offset: PerPlot
    constant: Scalar
    latent_shift: LatentShift | None
    family: Family = field(metadata=STATIC)
    quadrature: int = field(metadata=STATIC)  # points

    @classmethod
    def of(
        cls, model: MixedModel, y: PerPlot, restricted: bool, quadrature: int, shift: LatentShift | None = None
    ) -> "Laplace":
        assert model.observations is not None
        xp = namespace(model, y)
        family = model.observations.family
        used = model.row_weights > 0
        plain = model.without_fixed()
        system, searched = (model.equations(), plain.fixed) if restricted else (plain.equations(), model.fixed)
        trials = xp.where(used, model.observations.trials, 1)
        offset = 0.0 if model.offset is None else model.offset
        y = xp.where(used, y, family.any_response)
        constant = model.row_weights @ family.log_constant(y, trials)
        constant += system.least_squares.active.sum().astype(y.dtype) * LOG_TWO_PI / 2
        offset = xp.where(used, offset, 0).astype(y.dtype)
        return cls(system, searched.effects, y, trials, offset, constant, shift, family, quadrature)

    @property
    def cost(self) -> Cost:
        return self.system.cost

    @property
    def starting_predictor(self) -> PerPlot:
        """From each response alone, less its offset."""
        return self.family.starting_predictor(self.y, self.trials) - self.offset

    def split(self, params: Params) -> tuple[Terms, Vector]:
        """G of each term, and the family's parameters."""
        return self.system.model.term_values(params), self.system.model.split(params)[-1]

    def log_densities(self, eta: Array, values: Vector) -> Array:
        frequencies = self.system.weights
        if (shift := self.latent_shift) is not None:
            eta = eta + shift.of_plots + shift.of_gaps @ values
        return frequencies * self.family.log_density(self.y, self.trials, jnp.where(frequencies > 0, eta, 0), values)

    def score(self, eta: PerPlot, values: Vector) -> PerPlot:
        """Plots are independent, so one direction gives the derivative of each."""
        return jax.jvp(lambda each: self.log_densities(each, values), (eta,), (jnp.ones_like(eta),))[1]

    @jax.jit  # so that it is traced once
    def derivatives(self, eta: PerPlot, values: Vector) -> tuple[PerPlot, PerPlot]:
        """g and W."""
        return jax.jvp(lambda each: self.score(each, values), (eta,), (-jnp.ones_like(eta),))

    def known_part(self, coefficients: Vector) -> PerPlot:
        return self.offset + times(self.searched, coefficients)

    @jax.jit  # so that it is traced once
    def _newton(self, terms: Terms, values: Vector, known: PerPlot, eta: PerPlot, is_far: Scalar) -> Evaluated:
        """The next point, with the weights and the factor of this one."""
        system = self.system
        score, weights = self.derivatives(eta, values)
        if not self.family.is_log_concave:
            # A step with negative weights could lead downhill. In a straight tail the score must limit the step.
            weights = jnp.where(is_far, jnp.maximum(jnp.abs(weights), jnp.abs(score) / 4), weights)
        factor = system.factorise_weighted(terms, weights)[1]
        effects = system.solution(terms, factor, totals(system.all_effects, score + weights * (eta - known)))
        mode = Mode(known + times(system.all_effects, effects), effects[: len(system.least_squares.pivots)])
        return Evaluated(mode, score, weights, factor)

    def _found(self, terms: Terms, values: Vector, known: PerPlot, guess: PerPlot) -> Evaluated:
        """The mode, from a `guess` at η less its known part. It is NaN if there is none."""
        near = float(np.finfo(guess.dtype).eps) ** 0.25  # the error is squared by that step, and again by the last

        def step(state: tuple[PerPlot, Scalar, Scalar]) -> tuple[PerPlot, Scalar, Scalar]:
            eta, longest, count = state
            is_far = longest > 0.03
            change = self._newton(terms, values, known, eta, is_far).mode.eta - eta
            longest = jnp.abs(jnp.where(self.system.weights > 0, change, 0)).max()
            # W changes about as fast as exp(η). A step of this length then never overshoots (Bach, 2010).
            return eta + change * jnp.where(longest > 0.5, jnp.log1p(longest) / longest, 1), longest, count + 1

        first: tuple[PerPlot, Scalar, Scalar] = (known + guess, jnp.ones((), guess.dtype), jnp.zeros((), jnp.int32))
        eta, longest, _ = while_loop(jnp, lambda state: (state[1] > near) & (state[2] < MOST_STEPS), step, first)
        return self._newton(terms, values, known, jnp.where(longest <= near, eta, jnp.nan), jnp.array(False))

    def mode(self, terms: Terms, values: Vector, known: PerPlot, guess: PerPlot) -> Evaluated:
        """It has derivatives of any order, by the implicit function theorem."""
        system, fixed = self.system, self.system.least_squares
        constant, constant_terms = jax.lax.stop_gradient((self, terms))
        found = constant._found(constant_terms, *jax.lax.stop_gradient((values, known, guess)))

        # The unknowns are η and then the fixed effects, in one vector.
        def equations(unknowns: Vector) -> Vector:
            eta, integrated = jnp.split(unknowns, [len(guess)])
            score = self.derivatives(eta, values)[0]
            predicted = known + times(fixed.effects, fixed.active * integrated)
            predicted += system.model.random_times(terms, score)
            return jnp.append(eta - predicted, jnp.where(fixed.active, totals(fixed.effects, score), integrated))

        def solved(before: PerPlot | int, after: PerPlot | int, _: object, right: Vector) -> Vector:
            """By the Jacobian of those equations if the weights come `before`, and by its transpose if `after`."""
            of_plots, of_fixed = jnp.split(right, [len(guess)])
            effects = constant.system.all_effects
            sums = jnp.asarray(totals(effects, before * of_plots)).at[: len(of_fixed)].add(of_fixed)
            solution = constant.system.solution(constant_terms, found.factor, sums)
            of_fixed = jnp.where(fixed.active, -solution[: len(of_fixed)], of_fixed)
            return jnp.append(of_plots - after * times(effects, solution), of_fixed)

        def tangent(jacobian: Callable[[Vector], Vector], right: Vector) -> Vector:
            inverse, transposed = partial(solved, found.weights, 1), partial(solved, 1, found.weights)
            return jax.lax.custom_linear_solve(jacobian, right, inverse, transposed)

        root = jax.lax.custom_root(equations, jnp.concatenate(found.mode), lambda _, unknowns: unknowns, tangent)
        mode = Mode(*jnp.split(root, [len(guess)]))
        score, weights = self.derivatives(mode.eta, values)
        return Evaluated(mode, score, weights, found.factor)

    def loglik(self, terms: Terms, values: Vector, coefficients: Vector, guess: PerPlot) -> tuple[Scalar, Evaluated]:
        """Less the `constant`."""
        system = self.system
        known = self.known_part(coefficients)
        found = self.mode(terms, values, known, guess)
        (eta, integrated), score, weights = found.mode, found.score, found.weights
        random = eta - known - times(system.least_squares.effects, integrated)
        # At the mode this is b'G⁻¹b / 2. Written so, the sum is stationary in η, and rounding in the mode is harmless.
        penalty = score @ (random - system.model.random_times(terms, score) / 2)
        value = self.log_densities(eta, values).sum() - penalty - system.factorise_weighted(terms, weights)[0] / 2
        if self.quadrature > 1:
            at_eta = partial(self.log_densities, values=values)
            value += quadrature_correction(
                at_eta, eta, score, weights, system.model.effects[0], terms[0], self.quadrature
            )
        return value, found
