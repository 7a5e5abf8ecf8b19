"""Laplace's approximation to the likelihood of a generalised mixed model.

Given the random effects b, plots are independent with η = offset + Xβ + Zb. Let g and W be the first derivative of a
plot's log-density in η, and minus its second. Newton's method for the mode of b solves the mixed model equations
with the weights W, so the Gaussian systems do all of the algebra. At the mode b = GZ'g, and

    log L = Σ log f(y | η) - g'ZGZ'g / 2 - log|I + GZ'WZ| / 2.

With several predictors η, g and W have several rows for each plot: see `families.predictors`.

REML integrates over β as well, which then joins b in the equations. ML leaves β to the search, and its system has none.
"""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.core.likelihood import modes
from jaxblock.core.likelihood.loglik import LOG_TWO_PI
from jaxblock.core.likelihood.plot_densities import LatentShift, PlotDensities
from jaxblock.core.likelihood.quadrature import quadrature_correction
from jaxblock.core.linalg.arrays import STATIC, Flag, Params, PerPlot, Scalar, Tree, Vector, namespace, pytree
from jaxblock.core.linalg.effects import Effect, times, totals
from jaxblock.core.systems.equations.base import Equations, Terms
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.effort import Cost


class Mode(NamedTuple):
    eta: PerPlot
    integrated: Vector  # the fixed effects, if they are integrated over


class Evaluated(NamedTuple):
    mode: Mode
    score: PerPlot  # g
    weights: PerPlot  # W
    factor: Tree  # of the equations there, as a constant


@pytree
class Laplace:
    """One response, with all that its likelihood needs. Both g and W include the plots' frequencies."""

    system: Equations  # of the effects that are integrated over
    searched: tuple[Effect, ...]  # the fixed effects that are not
    plots: PlotDensities
    offset: PerPlot
    constant: Scalar
    quadrature: int = field(metadata=STATIC)  # points

    @classmethod
    def of(
        cls, model: MixedModel, y: PerPlot, restricted: bool, quadrature: int, shift: LatentShift | None = None
    ) -> "Laplace":
        plots, plain = PlotDensities.of(model, y, shift), model.without_fixed()
        system, searched = (model.equations(), plain.fixed) if restricted else (plain.equations(), model.fixed)
        constant = plots.constant + system.least_squares.active.sum().astype(y.dtype) * LOG_TWO_PI / 2
        offset = namespace(model, y).where(plots.frequencies > 0, 0.0 if model.offset is None else model.offset, 0)
        return cls(
            system, searched.effects, plots, model.predictors.in_one(offset.astype(y.dtype)), constant, quadrature
        )

    @property
    def cost(self) -> Cost:
        return self.system.cost

    def split(self, params: Params) -> tuple[Terms, Vector]:
        """G of each term, and the family's parameters."""
        return self.system.model.term_values(params), self.system.model.split(params)[-1]

    def known_part(self, coefficients: Vector) -> PerPlot:
        return self.offset + times(self.searched, coefficients)

    @jax.jit  # so that it is traced once
    def _newton(self, terms: Terms, values: Vector, known: PerPlot, eta: PerPlot, is_safe: Flag) -> Evaluated:
        """The next point, with the weights and the factor of this one."""
        system = self.system
        score, weights = self.plots.derivatives(eta, values)
        if not self.plots.observations.is_log_concave:
            weights = jnp.where(is_safe, self.plots.safe_weights(eta, values), weights)
        factor = system.factorise_weighted(terms, weights)[1]
        effects = system.solution(terms, factor, totals(system.all_effects, score + weights * (eta - known)))
        mode = Mode(known + times(system.all_effects, effects), effects[: len(system.least_squares.pivots)])
        return Evaluated(mode, score, weights, factor)

    def _found(self, terms: Terms, values: Vector, known: PerPlot, guess: PerPlot) -> Evaluated:
        """The mode, from a `guess` at η less its known part. It is NaN if there is none."""
        observed = jnp.array(False)

        def newton(eta: PerPlot, is_safe: Flag = observed) -> modes.NewtonStep:
            found = self._newton(terms, values, known, eta, is_safe)
            return modes.NewtonStep(found.mode.eta - eta, found.score, found.weights)

        def log_density(eta: PerPlot) -> Scalar:
            return self.plots.log_densities(eta, values).sum()

        if self.plots.observations.is_log_concave:
            eta = modes.by_damping(newton, known + guess, self.system.weights > 0)
        else:
            eta = modes.by_line_search(newton, log_density, known, known + guess)
        return self._newton(terms, values, known, eta, observed)

    def mode(self, terms: Terms, values: Vector, known: PerPlot, guess: PerPlot) -> Evaluated:
        """It has derivatives of any order, by the implicit function theorem."""
        system, fixed = self.system, self.system.least_squares
        constant, constant_terms = jax.lax.stop_gradient((self, terms))
        found = constant._found(constant_terms, *jax.lax.stop_gradient((values, known, guess)))

        # The unknowns are η and then the fixed effects, in one vector.
        def equations(unknowns: Vector) -> Vector:
            eta, integrated = jnp.split(unknowns, [len(guess)])
            score = self.plots.derivatives(eta, values)[0]
            predicted = known + times(fixed.effects, fixed.active * integrated)
            predicted += system.model.random_times(terms, score)
            return jnp.append(eta - predicted, jnp.where(fixed.active, totals(fixed.effects, score), integrated))

        weighted = partial(self.plots.predictors.weighted, found.weights)

        def solved(is_transposed: bool, _: object, right: Vector) -> Vector:
            """By the Jacobian of those equations."""
            of_plots, of_fixed = jnp.split(right, [len(guess)])
            effects = constant.system.all_effects
            sums = totals(effects, of_plots if is_transposed else weighted(of_plots))
            sums = jnp.asarray(sums).at[: len(of_fixed)].add(of_fixed)
            solution = constant.system.solution(constant_terms, found.factor, sums)
            of_fixed = jnp.where(fixed.active, -solution[: len(of_fixed)], of_fixed)
            explained = times(effects, solution)
            return jnp.append(of_plots - (weighted(explained) if is_transposed else explained), of_fixed)

        def tangent(jacobian: Callable[[Vector], Vector], right: Vector) -> Vector:
            return jax.lax.custom_linear_solve(jacobian, right, partial(solved, False), partial(solved, True))

        root = jax.lax.custom_root(equations, jnp.concatenate(found.mode), lambda _, unknowns: unknowns, tangent)
        mode = Mode(*jnp.split(root, [len(guess)]))
        score, weights = self.plots.derivatives(mode.eta, values)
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
        value = self.plots.log_densities(eta, values).sum() - penalty - system.factorise_weighted(terms, weights)[0] / 2
        if self.quadrature > 1:
            at_eta = partial(self.plots.log_densities, values=values)
            value += quadrature_correction(
                at_eta, eta, score, weights, system.model.effects[0], terms[0], self.quadrature
            )
        return value, found
