"""The methods. Each proposes the next point; `Solver` shortens the step and decides when to stop."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Flag, Matrix, Scalar, Vector, namespace, positive_or_one
from jaxblock.core.linalg.inverses import is_positive_definite, positive_solve
from jaxblock.core.linalg.loops import only_if
from jaxblock.core.solvers.bounds import Box, bounded_minimum, restrict
from jaxblock.core.solvers.objective import LocalExpansion, Objective
from jaxblock.core.solvers.solver import Memory, Proposal, Solver
from jaxblock.errors import unknown_name

USUAL_STEPS = 20  # of a search by average information


class GaussNewton(Solver):
    """Corsten's weighted regression of squares on their expectations: the scoring step, with a line search."""

    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        return _by_matrix(local, _with_curvature(local, local.expected), box)


class FisherScoring(GaussNewton):
    """Equation (18) of Patterson and Thompson. Every step is taken in full."""

    line_search = False


class AverageInformation(Solver):
    needs_hessian = False

    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        return _by_matrix(local, _with_curvature(local, local.average), box)


class Newton(Solver):
    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        xp = namespace(local)
        usable = _is_usable(local.observed, local, box)
        matrix = xp.where(usable, local.observed, _with_curvature(local, local.expected))
        return _by_matrix(local, matrix, box, usable)


class ScoringThenNewton(Solver):
    """Scoring takes long steps well, and Newton's method finishes.

    On a flat ridge a blend of the two stretches the step along the ridge alone. A step that was too long across it
    would be halved every time, and a variance on its way to zero would never arrive.
    """

    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        assert local.expected is not None and local.observed is not None
        xp = namespace(local)
        near = _is_near(local, local.expected, box)
        usable = _is_usable(local.observed, local, box)
        flat = _is_usable(local.observed + local.expected / 6, local, box)
        close = xp.where(usable, local.observed, (3 * local.observed + local.expected) / 4)
        return _by_matrix(local, xp.where(near & flat, close, local.expected), box, near & usable)


class ApproximateScoringThenNewton(ScoringThenNewton):
    """For hundreds of loadings. Few levels bear on each, so their average information is far from its expectation."""

    needs_hessian = False


class _Secant(NamedTuple):
    point: Vector
    gradient: Vector
    matrix: Matrix
    correction: Matrix
    near: Flag
    steps: Scalar


class CorrectedAverageInformation(Solver):
    """Average information, with what it misses of the observed information learnt by symmetric rank-one updates."""

    needs_hessian = False

    def first_memory(self, point: Vector) -> _Secant:
        zeros = np.zeros((len(point), len(point)), point.dtype)
        return _Secant(point, zeros[0], zeros, zeros, np.array(False), np.array(0, np.int32))

    def propose(self, local: LocalExpansion, box: Box, memory: _Secant) -> Proposal:
        xp = namespace(local)
        safe = _with_curvature(local, local.average)
        matrix = local.average
        if local.curvature is not None:
            matrix = matrix + local.curvature + xp.diag(1e-9 * safe.diagonal())
        near = _is_near(local, safe, box)
        step = box.point - memory.point

        predicted = ((matrix + memory.matrix) / 2 + memory.correction) @ step
        miss = xp.where(step == 0, 0, local.gradient - memory.gradient - predicted)
        metric = safe.diagonal()
        lengths = (miss**2 / metric).sum() * (step**2 * metric).sum()
        is_updated = near & memory.near & ((miss @ step) ** 2 > 1e-3 * lengths)
        divisor = xp.where(is_updated, miss @ step, 1)
        if self.objective.is_approximate:
            damp = functools.partial(_damped, divisor, miss, matrix + memory.correction, box.blocked(local.gradient))
            # In float32 a search that creeps would be taken to have ended.
            is_creeping = (memory.steps >= USUAL_STEPS) | (step.dtype == np.float32)
            divisor = only_if(is_creeping, damp, divisor)
        correction = memory.correction + is_updated * xp.outer(miss, miss) / divisor
        trusted = near & _is_usable(matrix + correction, local, box)

        if local.curvature is None:
            # Taking out the excess gives the long steps of scoring.
            roots = xp.sqrt(xp.clip(xp.nan_to_num(local.excess, nan=1), 1e-3, 1e3))
            safe = safe / roots / roots[:, None]
        memory = _Secant(box.point, local.gradient, matrix, trusted * correction, near, memory.steps + 1)
        return _by_matrix(local, xp.where(trusted, matrix + correction, safe), box, False, memory)


def _damped(divisor: Scalar, miss: Vector, matrix: Matrix, blocked: Vector) -> Scalar:
    """So that an update leaves a tenth of the curvature. Steps then grow where the function is flat or concave."""
    xp = namespace(divisor, miss, matrix)
    free_miss = xp.where(blocked, 0, miss)
    singular_at = free_miss @ positive_solve(restrict(matrix, blocked), free_miss)
    return xp.where(divisor < 0, xp.fmin(divisor, -singular_at / 0.9), divisor)


class Optax(AverageInformation):
    """The transformation sees the mean loss of an observation. The decrement, by average information, only stops it."""

    line_search = False
    needs_jax = True

    def _transformation(self) -> Any:
        import optax

        return optax.with_extra_args_support(self.transformation)

    def first_memory(self, point: Vector) -> Memory:
        with jax.enable_x64(point.dtype == np.float64):
            return jax.tree.map(jnp.asarray, self._transformation().init(point))

    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        count = self.objective.observations

        def loss(point: Vector) -> Scalar:
            value = self.objective.value(jnp.clip(point, box.lower, box.upper), self.barrier)
            return jnp.nan_to_num(value / count, nan=jnp.inf)

        blocked = box.blocked(local.gradient)
        measured = super().propose(local, box, ())
        gradient = jnp.where(blocked, 0, local.gradient) / count
        updates, memory = self._transformation().update(
            gradient, memory, box.point, value=local.value / count, grad=gradient, value_fn=loss
        )
        target = jnp.clip(box.point + jnp.where(blocked, 0, updates), box.lower, box.upper)
        if self.line_search:  # a bound can turn a quasi-Newton step uphill, and then no line search would help
            target = jnp.where(gradient @ (target - box.point) < 0, target, measured.target)
        finishing = measured.decrement < jnp.finfo(target.dtype).eps ** 0.6
        return measured._replace(target=jnp.where(finishing, measured.target, target), memory=memory)


class LimitedMemoryBFGS(Optax):
    line_search = True

    def _transformation(self) -> Any:
        import optax

        return optax.lbfgs(linesearch=None)


NAMED: dict[str, type[Solver]] = {
    "fisher": FisherScoring,
    "gauss-newton": GaussNewton,
    "average-information": AverageInformation,
    "newton": Newton,
    "lbfgs": LimitedMemoryBFGS,
}


class Transformation(Protocol):
    """Of optax."""

    @property
    def init(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


SolverOption: TypeAlias = str | Transformation


@dataclass(frozen=True)
class SolverChoice:
    """The user's choice of a solver. Equal choices share their compiled programs."""

    name: str
    transformation: Any = field(default=None, compare=False)  # of optax, or an object that acts like one
    # An object may be edited between two fits, so it is known by its attributes as well as its address.
    identity: str = ""

    @classmethod
    def of(cls, solver: Any) -> "SolverChoice":
        if isinstance(solver, str) and (solver == "auto" or solver in NAMED):
            return cls(solver)
        if not (hasattr(solver, "init") and hasattr(solver, "update")):
            raise unknown_name("solver", solver, ("auto", *NAMED, "an optax transformation"))
        functions = [id(getattr(each, "__func__", each)) for each in (solver.init, solver.update)]
        return cls("optax", solver, f"at {id(solver):#x} {functions} {getattr(solver, '__dict__', '')}")

    @property
    def is_automatic(self) -> bool:
        return self.name == "auto"

    @property
    def needs_hessian(self) -> bool:
        """Whether it does so for any objective."""
        return self.name in NAMED and NAMED[self.name].needs_hessian

    def __reduce__(self) -> tuple[Any, ...]:
        # An optax transformation holds closures, which cannot be pickled. Refits do not use it.
        return SolverChoice, (self.name if self.transformation is None else "auto",)


def solver_for(method: SolverChoice, objective: Objective, barrier: Scalar, max_iterations: Scalar) -> Solver:
    automatic: type[Solver] = ScoringThenNewton if objective.cheap_hessian else CorrectedAverageInformation
    if objective.has_approximate_information:
        automatic = ApproximateScoringThenNewton
    kind = NAMED.get(method.name, automatic) if method.transformation is None else Optax
    return kind(objective, barrier, max_iterations, method.transformation)


def _by_matrix(local: LocalExpansion, matrix: Matrix, box: Box, newton: Flag = False, memory: Memory = ()) -> Proposal:
    target = bounded_minimum(local.gradient, matrix, box)
    return Proposal(target, (local.gradient * (box.point - target)).sum(), newton, memory)


def _with_curvature(local: LocalExpansion, matrix: Matrix | None) -> Matrix:
    """An information matrix, with the upward curvature of V added where V is not linear in the parameters.

    Without it a parameter whose square is a variance would have no information at zero, and no limit on its step.
    """
    assert matrix is not None
    if local.curvature is None:
        return matrix
    xp = namespace(local)
    if xp is np and not np.isfinite(local.curvature).all():
        return matrix * np.nan  # as JAX gives, where NumPy would raise an error
    diagonal = matrix.diagonal() + xp.abs(local.curvature).diagonal()
    units = xp.sqrt(positive_or_one(diagonal))
    eigenvalues, vectors = xp.linalg.eigh(local.curvature / units / units[:, None])
    eigenvalues = xp.maximum(eigenvalues, np.finfo(eigenvalues.dtype).eps ** 0.6)
    return matrix + (vectors * eigenvalues) @ vectors.T * units * units[:, None]


def _is_near(local: LocalExpansion, matrix: Matrix, box: Box) -> Flag:
    """Whether the score is within about one standard error of zero."""
    squares = local.gradient**2 / matrix.diagonal()
    return namespace(local).where(box.blocked(local.gradient), 0, squares).sum() < 1


def _is_usable(matrix: Matrix | None, local: LocalExpansion, box: Box) -> Flag:
    assert matrix is not None
    return is_positive_definite(restrict(matrix, box.blocked(local.gradient)))
