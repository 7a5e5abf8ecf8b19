"""Step rules. Each proposes the next point; the loop shortens the step and decides when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.contrasts import ContrastDensity
from jaxblock.likelihood.backends.dense import Dense
from jaxblock.linalg.arrays import Array
from jaxblock.solvers.bounds import Box, bounded_minimum, is_positive_definite, restrict
from jaxblock.solvers.objective import Local
from jaxblock.solvers.problem import SMALL, Options, Problem


class Proposal(NamedTuple):
    target: Array
    decrement: Array  # twice the gain that is left, by a quadratic model: the squared distance in standard errors
    newton: Array  # whether the step is Newton's, whose error is the square of the last one
    memory: Any = ()


class Rule(NamedTuple):
    propose: Callable[[Local, Box, Any], Proposal]
    exact: bool  # it needs the expected or observed information
    monotone: bool = True  # a step that lowers the likelihood is halved
    remember: Callable[[Array], Any] = lambda point: ()


def _by_matrix(local: Local, matrix: Array, box: Box, newton: Array | bool = False, memory: Any = ()) -> Proposal:
    target = bounded_minimum(local.gradient, matrix, box)
    return Proposal(target, (local.gradient * (box.point - target)).sum(), jnp.asarray(newton), memory)


def _safe(local: Local, matrix: Array) -> Array:
    """An information matrix, with the upward curvature of V added where V is not linear in the parameters.

    Without it a parameter whose square is a variance would have no information at zero, and no limit on its step.
    """
    if local.bend is None:
        return matrix
    diagonal = matrix.diagonal() + jnp.abs(local.bend).diagonal()
    units = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    roots, vectors = jnp.linalg.eigh(local.bend / units / units[:, None])
    roots = jnp.maximum(roots, jnp.finfo(roots.dtype).eps ** 0.6)
    return matrix + (vectors * roots) @ vectors.T * units * units[:, None]


def _is_near(local: Local, matrix: Array, box: Box) -> Array:
    """Whether the score is within about one standard error of zero."""
    return jnp.where(box.blocked(local.gradient), 0, local.gradient**2 / matrix.diagonal()).sum() < 1


def _usable(matrix: Array, local: Local, box: Box) -> Array:
    return is_positive_definite(restrict(matrix, box.blocked(local.gradient)))


def _scoring(local: Local, box: Box, memory: Any) -> Proposal:
    """Equation (18) of Patterson and Thompson. Corsten's weighted regression of squares on their expectations."""
    return _by_matrix(local, _safe(local, local.expected), box)


def _average_information(local: Local, box: Box, memory: Any) -> Proposal:
    return _by_matrix(local, _safe(local, local.average), box)


def _newton(local: Local, box: Box, memory: Any) -> Proposal:
    usable = _usable(local.observed, local, box)
    return _by_matrix(local, jnp.where(usable, local.observed, _safe(local, local.expected)), box, usable)


def _scoring_then_newton(local: Local, box: Box, memory: Any) -> Proposal:
    """Scoring takes long steps well, and Newton's method finishes.

    On a flat ridge a blend of the two stretches the step along the ridge alone. A step that was too long across it
    would be halved every time, and a variance on its way to zero would never arrive.
    """
    assert local.expected is not None and local.observed is not None
    near, usable = _is_near(local, local.expected, box), _usable(local.observed, local, box)
    flat = _usable(local.observed + local.expected / 6, local, box)
    close = jnp.where(usable, local.observed, (3 * local.observed + local.expected) / 4)
    return _by_matrix(local, jnp.where(near & flat, close, local.expected), box, near & usable)


class _Secant(NamedTuple):
    point: Array
    gradient: Array
    matrix: Array
    correction: Array
    near: Array


def _no_secant(point: Array) -> _Secant:
    zeros = jnp.zeros((len(point), len(point)), point.dtype)
    return _Secant(point, zeros[0], zeros, zeros, jnp.array(False))


def _corrected_average_information(local: Local, box: Box, last: _Secant) -> Proposal:
    """Average information, with what it misses of the observed information learnt by symmetric rank-one updates."""
    safe = _safe(local, local.average)
    matrix = local.average if local.bend is None else local.average + local.bend + jnp.diag(1e-9 * safe.diagonal())
    near, step = _is_near(local, safe, box), box.point - last.point
    miss = local.gradient - last.gradient - ((matrix + last.matrix) / 2 + last.correction) @ step
    miss = jnp.where(step == 0, 0, miss)
    lengths = (miss**2 / safe.diagonal()).sum() * (step**2 * safe.diagonal()).sum()
    learns = near & last.near & ((miss @ step) ** 2 > 1e-3 * lengths)
    correction = last.correction + learns * jnp.outer(miss, miss) / jnp.where(learns, miss @ step, 1)
    trusted = near & _usable(matrix + correction, local, box)
    memory = _Secant(box.point, local.gradient, matrix, trusted * correction, near)
    if local.bend is None:
        # Far from the maximum, average information is the expected one times the excess: exactly so in a balanced
        # stratum. Taking that out gives the long steps of scoring, at no cost.
        roots = jnp.sqrt(jnp.clip(jnp.nan_to_num(local.excess, nan=1), 1e-3, 1e3))
        safe = safe / roots / roots[:, None]
    return _by_matrix(local, jnp.where(trusted, matrix + correction, safe), box, False, memory)


def _by_optax(transformation: Any, value_at: Callable[[Array], Array], count: Array, monotone: bool) -> Rule:
    """The transformation sees the mean loss of a contrast. The decrement, by average information, only stops it."""
    import optax

    transformation = optax.with_extra_args_support(transformation)

    def propose(local: Local, box: Box, memory: Any) -> Proposal:
        def loss(point: Array) -> Array:
            return jnp.nan_to_num(value_at(jnp.clip(point, box.lower, box.upper)) / count, nan=jnp.inf)

        blocked, measured = box.blocked(local.gradient), _average_information(local, box, ())
        gradient = jnp.where(blocked, 0, local.gradient) / count
        updates, memory = transformation.update(
            gradient, memory, box.point, value=local.value / count, grad=gradient, value_fn=loss
        )
        target = jnp.clip(box.point + jnp.where(blocked, 0, updates), box.lower, box.upper)
        if monotone:  # a bound can turn a quasi-Newton step uphill, and then no halving would help
            target = jnp.where(gradient @ (target - box.point) < 0, target, measured.target)
        finishing = measured.decrement < jnp.finfo(target.dtype).eps ** 0.6
        return measured._replace(target=jnp.where(finishing, measured.target, target), memory=memory)

    def remember(point: Array) -> Any:
        return jax.tree.map(jnp.asarray, transformation.init(point))

    return Rule(propose, False, monotone, remember)


_NAMED = {
    "fisher": Rule(_scoring, exact=True, monotone=False),
    "gauss-newton": Rule(_scoring, exact=True),
    "average-information": Rule(_average_information, exact=False),
    "newton": Rule(_newton, exact=True),
}


def rule_for(problem: Problem, options: Options, value_at: Callable[[Array], Array]) -> Rule:
    solver, density = options.solver, problem.density
    if not isinstance(solver, str):
        return _by_optax(solver, value_at, density.df, monotone=False)
    if solver == "lbfgs":
        import optax

        return _by_optax(optax.lbfgs(linesearch=None), value_at, density.df, monotone=True)
    if solver != "auto":
        return _NAMED[solver]
    if isinstance(density, ContrastDensity) and (
        density.evaluation_size <= SMALL or not isinstance(density.restricted.blocks, Dense)
    ):
        return Rule(_scoring_then_newton, exact=True)
    return Rule(_corrected_average_information, exact=False, remember=_no_secant)
