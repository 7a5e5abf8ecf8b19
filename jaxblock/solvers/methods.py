"""The methods. Each proposes the next point; `Solver` shortens the step and decides when to stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.linalg.arrays import Matrix, Scalar, Vector
from jaxblock.solvers.bounds import Box, bounded_minimum, is_positive_definite, restrict
from jaxblock.solvers.objective import Local, value_at
from jaxblock.solvers.problem import Options, Problem
from jaxblock.solvers.solver import Proposal, Solver


class GaussNewton(Solver):
    """Corsten's weighted regression of squares on their expectations: the scoring step, with a line search."""

    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        return _by_matrix(local, _with_curvature(local, local.expected), box)


class FisherScoring(GaussNewton):
    """Equation (18) of Patterson and Thompson. Every step is taken in full."""

    line_search = False


class AverageInformation(Solver):
    needs_hessian = False

    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        return _by_matrix(local, _with_curvature(local, local.average), box)


class Newton(Solver):
    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        usable = _is_usable(local.observed, local, box)
        matrix = jnp.where(usable, local.observed, _with_curvature(local, local.expected))
        return _by_matrix(local, matrix, box, usable)


class ScoringThenNewton(Solver):
    """Scoring takes long steps well, and Newton's method finishes.

    On a flat ridge a blend of the two stretches the step along the ridge alone. A step that was too long across it
    would be halved every time, and a variance on its way to zero would never arrive.
    """

    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        assert local.expected is not None and local.observed is not None
        near, usable = _is_near(local, local.expected, box), _is_usable(local.observed, local, box)
        flat = _is_usable(local.observed + local.expected / 6, local, box)
        close = jnp.where(usable, local.observed, (3 * local.observed + local.expected) / 4)
        return _by_matrix(local, jnp.where(near & flat, close, local.expected), box, near & usable)


class _Secant(NamedTuple):
    point: Vector
    gradient: Vector
    matrix: Matrix
    correction: Matrix
    near: Scalar


class CorrectedAverageInformation(Solver):
    """Average information, with what it misses of the observed information learnt by symmetric rank-one updates."""

    needs_hessian = False

    def first_memory(self, point: Vector) -> _Secant:
        zeros = np.zeros((len(point), len(point)), point.dtype)
        return _Secant(point, zeros[0], zeros, zeros, np.array(False))

    def propose(self, local: Local, box: Box, memory: _Secant) -> Proposal:
        safe, matrix = _with_curvature(local, local.average), local.average
        if local.curvature is not None:
            matrix = matrix + local.curvature + jnp.diag(1e-9 * safe.diagonal())
        near, step = _is_near(local, safe, box), box.point - memory.point

        predicted = ((matrix + memory.matrix) / 2 + memory.correction) @ step
        miss = jnp.where(step == 0, 0, local.gradient - memory.gradient - predicted)
        lengths = (miss**2 / safe.diagonal()).sum() * (step**2 * safe.diagonal()).sum()
        learns = near & memory.near & ((miss @ step) ** 2 > 1e-3 * lengths)
        correction = memory.correction + learns * jnp.outer(miss, miss) / jnp.where(learns, miss @ step, 1)
        trusted = near & _is_usable(matrix + correction, local, box)

        if local.curvature is None:
            # Far from the maximum, average information is the expected one times the ratio of a sum of squares to its
            # expectation: exactly so in a balanced stratum. Taking that out gives the long steps of scoring.
            roots = jnp.sqrt(jnp.clip(jnp.nan_to_num(local.squares_ratio, nan=1), 1e-3, 1e3))
            safe = safe / roots / roots[:, None]
        memory = _Secant(box.point, local.gradient, matrix, trusted * correction, near)
        return _by_matrix(local, jnp.where(trusted, matrix + correction, safe), box, False, memory)


class Optax(AverageInformation):
    """The transformation sees the mean loss of a contrast. The decrement, by average information, only stops it."""

    line_search = False

    @property
    def transformation(self) -> Any:
        import optax

        return optax.with_extra_args_support(self.options.solver)

    def first_memory(self, point: Vector) -> Any:
        return jax.tree.map(jnp.asarray, self.transformation.init(point))

    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        count = self.problem.density.df

        def loss(point: Vector) -> Scalar:
            value = value_at(self.problem, jnp.clip(point, box.lower, box.upper), self.options, self.barrier)
            return jnp.nan_to_num(value / count, nan=jnp.inf)

        blocked, measured = box.blocked(local.gradient), super().propose(local, box, ())
        gradient = jnp.where(blocked, 0, local.gradient) / count
        updates, memory = self.transformation.update(
            gradient, memory, box.point, value=local.value / count, grad=gradient, value_fn=loss
        )
        target = jnp.clip(box.point + jnp.where(blocked, 0, updates), box.lower, box.upper)
        if self.line_search:  # a bound can turn a quasi-Newton step uphill, and then no line search would help
            target = jnp.where(gradient @ (target - box.point) < 0, target, measured.target)
        finishing = measured.decrement < jnp.finfo(target.dtype).eps ** 0.6
        return measured._replace(target=jnp.where(finishing, measured.target, target), memory=memory)


class LimitedMemoryBFGS(Optax):
    line_search = True

    @property
    def transformation(self) -> Any:
        import optax

        return optax.lbfgs(linesearch=None)


_NAMED = {
    "fisher": FisherScoring,
    "gauss-newton": GaussNewton,
    "average-information": AverageInformation,
    "newton": Newton,
    "lbfgs": LimitedMemoryBFGS,
}


def solver_for(problem: Problem, options: Options, barrier: Scalar) -> Solver:
    if not isinstance(options.solver, str):
        return Optax(problem, options, barrier)
    automatic = ScoringThenNewton if problem.density.cheap_hessian else CorrectedAverageInformation
    return _NAMED.get(options.solver, automatic)(problem, options, barrier)


def _by_matrix(local: Local, matrix: Matrix, box: Box, newton: Scalar | bool = False, memory: Any = ()) -> Proposal:
    target = bounded_minimum(local.gradient, matrix, box)
    return Proposal(target, (local.gradient * (box.point - target)).sum(), jnp.asarray(newton), memory)


def _with_curvature(local: Local, matrix: Matrix | None) -> Matrix:
    """An information matrix, with the upward curvature of V added where V is not linear in the parameters.

    Without it a parameter whose square is a variance would have no information at zero, and no limit on its step.
    """
    assert matrix is not None
    if local.curvature is None:
        return matrix
    diagonal = matrix.diagonal() + jnp.abs(local.curvature).diagonal()
    units = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    eigenvalues, vectors = jnp.linalg.eigh(local.curvature / units / units[:, None])
    eigenvalues = jnp.maximum(eigenvalues, jnp.finfo(eigenvalues.dtype).eps ** 0.6)
    return matrix + (vectors * eigenvalues) @ vectors.T * units * units[:, None]


def _is_near(local: Local, matrix: Matrix, box: Box) -> Scalar:
    """Whether the score is within about one standard error of zero."""
    return jnp.where(box.blocked(local.gradient), 0, local.gradient**2 / matrix.diagonal()).sum() < 1


def _is_usable(matrix: Matrix | None, local: Local, box: Box) -> Scalar:
    assert matrix is not None
    return is_positive_definite(restrict(matrix, box.blocked(local.gradient)))
