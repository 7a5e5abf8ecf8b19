"""Confidence intervals for covariance parameters and variance ratios."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import check_level
from jaxblock.analysis.resampling import refits
from jaxblock.analysis.variances.parameters import delta, named_values, reported
from jaxblock.core.linalg.arrays import Array
from jaxblock.errors import JaxblockError, unknown_name, warn
from jaxblock.status import Status

RATIO = "/residual"
_RAISES = np.array([1e1, 1e3, 1e6])


def _ratio_names(analysis: Analysis) -> list[str]:
    variances = list(reported(analysis, variances_only=True).index)
    return [name + RATIO for name in variances if name != "residual"] if "residual" in variances else []


def _quantities(analysis: Analysis, names: Sequence[str], values: dict[str, Array]) -> dict[str, Array]:
    return {
        name: values[name] if name in values else values[name.removesuffix(RATIO)] / values["residual"]
        for name in names
    }


def _check_names(analysis: Analysis, names: Sequence[str]) -> None:
    known = [*reported(analysis).index, *_ratio_names(analysis)]
    for name in names:
        if name not in known:
            raise unknown_name("parameter or ratio", name, known)


def confidence_intervals(
    analysis: Analysis, method: str, level: float, parameters: str | Sequence[str] | None, replicates: int, seed: int
) -> pd.DataFrame:
    check_level(level)
    if method not in ("profile", "wald", "bootstrap"):
        raise unknown_name("method for intervals", method, ("profile", "wald", "bootstrap"))
    analysis.require_likelihood("An interval for a variance")
    if parameters is None:
        held = [
            name
            for name, free in zip(analysis.model.covariance.parameters, analysis.model.free, strict=True)
            if not free
        ]
        parameters = [name for name in (*reported(analysis).index, *_ratio_names(analysis)) if name not in held]
        parameters = [name for name in parameters if method != "profile" or Profile.is_possible(analysis, name)]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    _check_names(analysis, names)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = _quantities(
            analysis, names, {name: np.float64(value) for name, value in reported(analysis).items()}
        )
    table = pd.DataFrame({"estimate": estimates}, dtype=float)
    z = -special.ndtri((1 - level) / 2)
    if method == "profile":
        limits = np.array([Profile(analysis, name).limits(z) for name in names]).reshape(-1, 2).T
        return table.assign(lower=limits[0], upper=limits[1])
    if method == "wald":
        errors = delta(analysis, lambda values: _quantities(analysis, names, dict(values)))["std_error"]
        half = z * errors.where(errors > 0)
        return table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)
    covariance = analysis.model.covariance.rebased(standardised=False)
    design, options = refits.design_of(analysis), refits.batch_options(analysis)
    params = refits.of_draws(analysis, replicates, seed, lambda Y: refits.refitted(design, Y, options))[:, :-1]
    params = params[~np.isnan(params).any(1)]
    with analysis.likelihood.placement.scope():
        draws = jax.vmap(lambda each: _quantities(analysis, names, named_values(covariance, each)))(params)
    tails = [(1 - level) / 2, (1 + level) / 2]
    limits = np.full((2, len(names)), np.nan)
    if len(params):
        limits = np.array([np.quantile(draws[name], tails, method="inverted_cdf") for name in names]).T
    return table.assign(lower=limits[0], upper=limits[1], replicates=len(params), failed=replicates - len(params))


class Profile:
    """The likelihood that was maximised, restricted or not, maximised again with one parameter or ratio held."""

    @staticmethod
    def is_possible(analysis: Analysis, name: str) -> bool:
        model = analysis.model
        if name in model.covariance.parameters:
            return bool(model.free[list(model.covariance.parameters).index(name)])
        return (
            name.endswith(RATIO) and model.covariance.components_only and model.held is None and analysis.params[-1] > 0
        )

    def __init__(self, analysis: Analysis, name: str) -> None:
        analysis.require_likelihood("A profile")
        _check_names(analysis, [name])
        if not self.is_possible(analysis, name):
            raise JaxblockError(
                f'{name!r} is held, or is no parameter of the search. Use ⟦method="bootstrap"⟧ or "wald".'
            )
        parameters = analysis.model.covariance.parameters
        self.analysis = analysis
        self.name = name
        self.is_ratio = name not in parameters
        self.index = list(parameters).index(name.removesuffix(RATIO) if self.is_ratio else name)
        self.power = 2 if list(parameters.values())[self.index].kind == "deviation" else 1
        self.likelihood = analysis.constrained(profiled=self.is_ratio)
        self.working = analysis.user_params / self.likelihood.units
        self.unit = 1.0 if self.is_ratio else float(self.likelihood.units[self.index])
        self.centre = float(self.working[self.index] / (self.working[-1] if self.is_ratio else 1))
        self.centre = abs(self.centre) if self.power == 2 else self.centre
        problem = self.likelihood.problem
        self.range = (0.0 if self.power == 2 else float(problem.lower[self.index]), float(problem.upper[self.index]))

    def _loglik(self, value: float) -> float:
        """At a value in working units. Minus infinity where the covariance is not positive definite."""
        problem = self.likelihood.problem
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        start = self.working.astype(problem.lower.dtype)
        lower[self.index] = upper[self.index] = value
        starts = [start]
        if self.likelihood.options.negative:
            # A negative value may be possible only beside other variances that are larger than their estimates.
            grows = (lower < upper) & ~(self.is_ratio & (np.arange(len(start)) == len(start) - 1))
            starts = [np.where(grows, np.maximum(start, 0) + more, start) for more in (0, *abs(value) * _RAISES)]
        for start in starts:
            start[self.index] = value * (start[-1] if self.is_ratio else 1)
            found = self.likelihood.maximise(lower=lower, upper=upper, start=start.astype(lower.dtype))[0]
            if np.isfinite(found.loglik):
                break
        if found.status == Status.MAX_ITERATIONS:
            warn(f"The profile of {self.name} did not converge at one point.")
        return float(np.nan_to_num(found.loglik, nan=-np.inf, neginf=-np.inf))

    def _reported(self, value: float) -> float:
        return (value * self.unit) ** self.power

    def limits(self, z: float) -> tuple[float, float]:
        """Where the likelihood has fallen by z²/2, or the end of the parameter's range."""
        return self._reported(self._limit(z, -1)), self._reported(self._limit(z, 1))

    def _limit(self, z: float, sign: int) -> float:
        from scipy.optimize import brentq

        def beyond(value: float) -> float:
            return min(np.sqrt(2 * max(self.analysis.loglik - self._loglik(value), 0)), 10 * z) - z

        inner, end = self.centre, self.range[sign > 0]
        error = np.linalg.norm(self.analysis.parameter_root[self.index]) / self.likelihood.units[self.index]
        step = (z * error or self.likelihood.problem.start[self.index] / 10) / (
            self.working[-1] if self.is_ratio else 1
        )
        for _ in range(25):
            outer = float(np.clip(inner + sign * step, *self.range))
            if beyond(outer) > 0:
                return brentq(beyond, inner, outer, xtol=1e-10 * abs(outer - inner), rtol=1e-9)
            if outer == end:
                break
            inner = outer
            step = 3 * step
        return end

    def table(self, values: Sequence[float] | None) -> pd.DataFrame:
        if values is None:
            low, high = self._limit(2.6, -1), self._limit(2.6, 1)
            low, high = np.where(
                np.isfinite([low, high]), [low, high], self.centre + np.array([-20, 20]) * (1 + abs(self.centre))
            )
            points = np.union1d(low + (high - low) * np.linspace(0, 1, 50) ** 2, [self.centre])
        else:
            points = np.asarray(values, float).ravel()
            if not ((points >= self._reported(self.range[0])) & (points <= self._reported(self.range[1]))).all():
                raise JaxblockError(f"Some values lie outside the range of {self.name!r}. Leave them out.")
            points = points ** (1 / self.power) / self.unit
        return pd.DataFrame(
            {self.name: [self._reported(each) for each in points], "loglik": [self._loglik(each) for each in points]}
        )
