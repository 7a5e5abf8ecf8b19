"""Evaluating Laplace's approximation for one response: inside a compiled program, or from Python for one fit."""

import contextlib

import numpy as np

from jaxblock.core.likelihood import laplace_derivatives as derivatives
from jaxblock.core.likelihood.laplace import Evaluated, Laplace
from jaxblock.core.likelihood.laplace_derivatives import Curvature, LaplaceExpansion
from jaxblock.core.likelihood.laplace_starts import first_values
from jaxblock.core.likelihood.plot_densities import LatentShift
from jaxblock.core.likelihood.running import Host, HostRunner, Runner
from jaxblock.core.likelihood.separation import separation_of
from jaxblock.core.linalg.arrays import PerPlot, Vector
from jaxblock.core.linalg.effects import times
from jaxblock.core.systems.model import MixedModel

MOST_DIFFERENCED = 100  # coordinates. With more, a program for the second derivatives repays its compilation


class LaplaceEvaluator(Runner):
    """Inside a compiled program."""

    def __init__(self, model: MixedModel, y: PerPlot, restricted: bool, quadrature: int) -> None:
        assert model.family is not None
        self.restricted = restricted
        self.separation = separation_of(model, y)
        shift = LatentShift.of(model.family, self.separation)
        self.informative = model = model.keeping(~self.separation.certain)
        self.laplace = laplace = Laplace.of(model, y, restricted, quadrature, shift)
        self.system = model.equations()  # with the fixed effects
        self.observations = laplace.plots.observations
        self.fixed = fixed = self.system.least_squares if model.predictors.rows == 1 else model.least_squares()
        offset = model.predictors.of_plots(laplace.offset)[:, 0]
        self.first = first_values(laplace.plots, fixed, offset, len(model.covariance.terms))
        coefficients = self.first.coefficients
        if restricted:
            self.is_searched: Vector = np.zeros(1, bool)
            self.first_coefficients: Vector = np.zeros(1, coefficients.dtype)
            self.first_guess = times(fixed.effects, coefficients)
        else:
            self.is_searched = fixed.active
            self.first_coefficients = coefficients
            self.first_guess = 0 * laplace.offset

    def expansion(self, point: Vector, guess: PerPlot, curved: bool) -> LaplaceExpansion:
        return derivatives.expansion(self.laplace, (point, guess), curved)

    def at_mode(self, point: Vector) -> Evaluated:
        return derivatives.at_mode(self.laplace, point, self.first_guess)

    def curvature(self, point: Vector, free: Vector) -> Curvature:
        """Of which only the part in the `free` coordinates will be read."""
        return self.computed(derivatives.curvature, self.laplace, point, self.first_guess)


class HostLaplaceEvaluator(HostRunner, LaplaceEvaluator):
    """From Python. Its one program is that of the search, which may be `curved`."""

    def __init__(
        self, model: MixedModel, y: PerPlot, restricted: bool, quadrature: int, host: Host, curved: bool
    ) -> None:
        LaplaceEvaluator.__init__(self, model, y, restricted, quadrature)
        HostRunner.__init__(self, host)
        self._curved = curved

    def expansion(self, point: Vector, guess: PerPlot, curved: bool) -> LaplaceExpansion:
        place = tuple(np.asarray(each, self.placement.dtype) for each in (point, guess))
        return self.on_host(self.repeated(derivatives.expansion, 1, self.laplace, place, curved))

    def at_mode(self, point: Vector) -> Evaluated:
        return self.expansion(point, self.first_guess, self._curved).at_mode

    def curvature(self, point: Vector, free: Vector) -> Curvature:
        """By central differences of the gradient, since the program of the search then serves."""
        if np.sum(free) > MOST_DIFFERENCED:
            return super().curvature(point, free)
        centre = self.expansion(point, self.first_guess, self._curved)
        information = np.abs(centre.information.diagonal())
        information = information if centre.curvature is None else information + np.abs(centre.curvature.diagonal())
        # A small share of a standard error, and of the distance to a bound.
        share = np.finfo(self.placement.dtype).eps ** 0.25
        steps = np.minimum(
            share / np.sqrt(np.maximum(information, self._least_information(point))),
            self._distance_to_bounds(point) / 10,
        )
        hessian = np.zeros((len(point), len(point)))
        slopes = np.zeros((len(centre.at_mode.mode.integrated), len(point)))
        with contextlib.nullcontext() if self._bound is not None else self.on_device():
            for index in np.flatnonzero(free):
                shift = steps[index] * (np.arange(len(point)) == index)
                up, down = (self.expansion(point + each, centre.guess, self._curved) for each in (shift, -shift))
                hessian[index] = (up.gradient - down.gradient) / (2 * steps[index])
                slopes[:, index] = (up.at_mode.mode.integrated - down.at_mode.mode.integrated) / (2 * steps[index])
        return Curvature((hessian + hessian.T) / 2, slopes)

    def _least_information(self, point: Vector) -> Vector | float:
        """So that a step is small on the scale of a link, or beside a parameter that has the response's units."""
        has_units = self.observations.family.link.has_units or self.observations.predictors.curve is not None
        return 1 / np.maximum(point**2, 1) if has_units else 1.0

    def _distance_to_bounds(self, point: Vector) -> Vector:
        parameters = self.laplace.system.model.parameters.values()
        lower, upper = (np.array([getattr(each, name) for each in parameters]) for name in ("lower", "upper"))
        ends = (derivatives.with_reciprocal(self.observations, each) for each in (lower, upper))
        distances = np.min([np.abs(point[: len(lower)] - each) for each in ends], 0)
        return np.append(distances, np.full(len(point) - len(distances), np.inf))
