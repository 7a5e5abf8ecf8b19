"""One model and response, posed for the solver."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxblock.errors import JaxblockError
from jaxblock.likelihood.backends.interface import Status
from jaxblock.likelihood.backends.standard_sizes import Standard, at_standard_size
from jaxblock.likelihood.loglik import dimension, loglik
from jaxblock.likelihood.model import MixedModel
from jaxblock.model.specification import Specification
from jaxblock.runtime.compilation import compiled_for_one_fit
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.solvers.one_fit import maximise_one
from jaxblock.solvers.problem import Options, Problem, iteration_limit, options_for, pose, start_values
from jaxblock.solvers.search import Maximum
from jaxblock.solvers.solution import in_original_units

HISTORY = 200  # steps that are recorded

_loglik = compiled_for_one_fit(loglik, (3,))


@dataclass(frozen=True, eq=False)
class Setting:
    """A model with its backend and response, posed for the solver."""

    specification: Specification
    model: MixedModel
    placement: Placement
    options: Options
    problem: Problem
    scale: np.ndarray
    standard: Standard

    @classmethod
    def of(
        cls,
        specification: Specification,
        model: MixedModel,
        placement: Placement,
        restricted: bool = True,
        solver: Any = "auto",
        start: Any = None,
        negative: bool = False,
        max_iterations: int | None = None,
        standardised: bool = True,
    ) -> "Setting":
        model = model.rebased(standardised)
        with jax.enable_x64():  # the host works in float64
            standard = at_standard_size(model)
        backend = model.backend()
        several = backend.density.cheap_starts and len(model.covariance.terms) > 1 and start is None
        options = options_for(model, solver, "reml" if restricted else "ml", start, negative, several, HISTORY + 1)
        limit = np.int32(iteration_limit(solver, max_iterations))
        with placement.scope():
            problem, scale = pose(model, backend, specification.y, options, start_values(model, start, negative), limit)
            if standard.backend.least_squares is backend.least_squares:
                density, data = problem.density.padded(problem.data)
            else:
                density, data = standard.backend.density, standard.of_rows(problem.data)
        return cls(
            specification, model, placement, options, problem._replace(density=density, data=data), scale, standard
        )

    def __getstate__(self) -> dict[str, Any]:
        # An optax transformation holds closures, which cannot be pickled. Refits do not use it.
        solver = self.options.solver if isinstance(self.options.solver, str) else "auto"
        return self.__dict__ | {"options": replace(self.options, solver=solver)}

    def blas_threads(self) -> AbstractContextManager[None]:
        columns = len(self.standard.fixed)
        return blas_threads_for(self.problem.density.evaluation_size + columns**2)

    def maximise(self, **changes: Any) -> Maximum:
        """In the response's units. `changes` replace fields of the problem."""
        with self.placement.scope(), self.blas_threads():
            found = maximise_one(self.problem._replace(**changes), self.options)
        return self.in_own_units(found)

    def in_own_units(self, found: Maximum) -> Maximum:
        found = Maximum(*(each.astype(float) if each.dtype.kind == "f" else each for each in map(np.asarray, found)))
        return in_original_units(found, self.model, self.model.backend(), self.scale, self.options)

    @property
    def units(self) -> np.ndarray:
        return self.model.covariance.units(self.scale)

    def loglik(self, params: np.ndarray, restricted: bool) -> float:
        density = self.problem.density
        with self.placement.scope():
            value = _loglik(density, self.problem.data, params / self.units, restricted)
        return float(value) - float(dimension(density, restricted) * np.log(self.scale)) / 2

    def refuse_exact_fit(self, status: int) -> None:
        response, y = self.specification.formula.response, self.specification.response
        name = "y" if response is None else response.name
        if status == Status.NOT_FINITE:
            raise JaxblockError(f"The squares of {name!r} are too large for floating point. Give it in larger units.")
        if status == Status.EXACT_FIT and np.nanmin(y) == np.nanmax(y):
            raise JaxblockError(
                f"The response {name!r} is constant, so there is no variance to estimate. Check the column."
            )
        if status == Status.EXACT_FIT:
            raise JaxblockError(
                f"The model fits {name!r} exactly, in all plots or in one group of them, so a residual variance is "
                "zero and the likelihood has no maximum. Check for copied rows or means given as plots, or drop a term."
            )
