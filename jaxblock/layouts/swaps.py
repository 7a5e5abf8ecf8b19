"""The search over swaps of two plots, in JAX.

A swap changes the information matrix by rank two, so Woodbury's identity scores many swaps at once and updates the
matrices after one. With d the difference of the two kinds, g = T'P(eₚ - e_q) and c = (eₚ - e_q)'P(eₚ - e_q), it adds
UMU', where U = [d, g] and M = [[c, 1], [1, 0]]. The criterion is a trace of Λ, and it falls by
tr((M⁻¹ + U'ΛU)⁻¹ U'ΛHΛU), with H the centring of the treatments.
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Matrix, PerPlot, Scalar, Vector
from jaxblock.core.linalg.loops import scan
from jaxblock.runtime.compilation import compiled

LEAST_DETERMINANT = 1e-6  # a swap that shrinks the determinant more than this would disconnect the layout


class Forms(NamedTuple):
    """A symmetric matrix S among the kinds, with B = PT."""

    own: Matrix  # S
    mixed: Annotated[Array, "plots, kinds"]  # BS
    plots: Annotated[Array, "plots, plots"]  # BSB'


class Rules(NamedTuple):
    projector: Matrix
    members: Annotated[Array, "groups, plots of one"]  # those that may be swapped with one another, padded with -1
    lines: PerPlot  # for a latinised layout, the long column of each plot
    most: Vector  # how often each kind may stand in one line
    penalty: Scalar  # for each time more, in units of the trace


class Allocation(NamedTuple):
    kinds: PerPlot
    errors: Forms  # of Λ
    squared: Forms  # of ΛHΛ
    counts: Annotated[Array, "kinds, lines"]
    value: Scalar  # tr HΛ, with any penalties
    best_kinds: PerPlot
    best_value: Scalar


def _quadratics(forms: Forms, kinds: PerPlot, first: Vector, second: Vector) -> tuple[Matrix, Matrix, Matrix]:
    """d'Sd, d'Sg and g'Sg for each of the `first` plots with each of the `second`."""
    i, j, p, q = kinds[first][:, None], kinds[second], first[:, None], second
    own, mixed, plots = forms
    dd = own[i, i] + own[j, j] - 2 * own[i, j]
    return dd, mixed[p, j] - mixed[p, i] - mixed[q, j] + mixed[q, i], plots[p, p] + plots[q, q] - 2 * plots[p, q]


def _changes(rules: Rules, state: Allocation, first: Vector, second: Vector) -> Matrix:
    """In the value; infinite for a swap that is no swap, or that would disconnect the layout."""
    kinds, projector, p, q = state.kinds, rules.projector, first[:, None], second
    dd, dg, gg = _quadratics(state.errors, kinds, first, second)
    dd2, dg2, gg2 = _quadratics(state.squared, kinds, first, second)
    dg = dg + 1
    gg = gg - (projector[p, p] + projector[q, q] - 2 * projector[p, q])
    ratio = dg**2 - dd * gg  # of the new determinant to the old
    change = (gg * dd2 - 2 * dg * dg2 + dd * gg2) / ratio

    def excess_in_lines(kind: Array, leaves: Array, enters: Array) -> Array:
        return 1.0 * (state.counts[kind, enters] >= rules.most[kind]) - (state.counts[kind, leaves] > rules.most[kind])

    if state.counts.shape[1] > 1:
        here, there = rules.lines[p], rules.lines[q]
        change += (
            rules.penalty
            * (here != there)
            * (excess_in_lines(kinds[p], here, there) + excess_in_lines(kinds[q], there, here))
        )
    return jnp.where((ratio > LEAST_DETERMINANT) & (kinds[p] != kinds[q]) & (p >= 0) & (q >= 0), change, jnp.inf)


def _images(forms: Forms, i: Scalar, j: Scalar, p: Scalar, q: Scalar) -> tuple[Matrix, Matrix]:
    """SU and BSU."""
    own, mixed, plots = forms
    return jnp.stack([own[j] - own[i], mixed[p] - mixed[q]], 1), jnp.stack(
        [mixed[:, j] - mixed[:, i], plots[p] - plots[q]], 1
    )


def _updated(
    forms: Forms,
    images: tuple[Matrix, Matrix],
    change: tuple[Matrix, Matrix, Matrix],
    shift: Vector,
    i: Scalar,
    j: Scalar,
) -> Forms:
    """After S gains YNY' and B gains (shift)d'. `change` is Y, BY and N."""
    by_kind, by_plot = (each[:, 0] for each in images)
    columns, rows, middle = change
    rows = rows + shift[:, None] * (columns[j] - columns[i])
    by_plot = by_plot + shift * (by_kind[j] - by_kind[i]) / 2

    def product(left: Matrix, right: Matrix) -> Matrix:  # as a sum, which fuses into one pass over the result
        left = left @ middle
        return sum(left[:, k, None] * right[:, k] for k in range(len(middle)))

    return Forms(
        forms.own + product(columns, columns),
        forms.mixed + shift[:, None] * by_kind + product(rows, columns),
        forms.plots + shift[:, None] * by_plot + by_plot[:, None] * shift + product(rows, rows),
    )


def _swapped(rules: Rules, state: Allocation, p: Scalar, q: Scalar, change: Scalar) -> Allocation:
    i = state.kinds[p]
    j = state.kinds[q]
    shift = rules.projector[p] - rules.projector[q]
    once, twice = _images(state.errors, i, j, p, q), _images(state.squared, i, j, p, q)
    inner, inner_twice = (jnp.stack([own[j] - own[i], rows[p] - rows[q]]) for own, rows in (once, twice))
    dd = inner[0, 0]
    dg = inner[0, 1] + 1
    gg = inner[1, 1] - (shift[p] - shift[q])
    middle = jnp.array([[gg, -dg], [-dg, dd]]) / (dg**2 - dd * gg)
    both = jnp.block([[middle @ inner_twice @ middle, middle], [middle, jnp.zeros_like(middle)]])
    errors = _updated(state.errors, once, (*once, middle), shift, i, j)
    squared = _updated(
        state.squared, twice, (jnp.hstack([once[0], twice[0]]), jnp.hstack([once[1], twice[1]]), both), shift, i, j
    )
    kinds = jnp.asarray(state.kinds).at[p].set(j).at[q].set(i)
    value = state.value + change
    here, there = rules.lines[jnp.array([p, q])]
    counts = (
        jnp.asarray(state.counts)
        .at[jnp.array([i, j, i, j]), jnp.array([here, there, there, here])]
        .add(jnp.array([-1, -1, 1, 1]))
    )
    better = value < state.best_value
    return Allocation(
        kinds,
        errors,
        squared,
        counts,
        value,
        jnp.where(better, kinds, state.best_kinds),
        jnp.minimum(value, state.best_value),
    )


@compiled
def anneal(
    rules: Rules, state: Allocation, groups: Vector, chosen: Matrix, temperatures: Vector, draws: Vector
) -> tuple[PerPlot, PerPlot]:
    """The kinds after these steps, and the best that were seen.

    A step takes the `chosen` plots of one of the `groups`, scores their swaps with all of that group, and makes one,
    with a chance in proportion to exp(-change / temperature). No plot that has just moved is swapped straight back.
    """

    def step(carry: tuple[Allocation, Vector], inputs: tuple[Array, ...]) -> tuple[tuple[Allocation, Vector], None]:
        (state, last), (group, first, temperature, draw) = carry, inputs
        second = rules.members[group]
        changes = _changes(rules, state, first, second)
        moved = (second == last[group, 0]) | (second == last[group, 1])
        changes = jnp.where(((first == last[group, 0]) | (first == last[group, 1]))[:, None] & moved, jnp.inf, changes)
        weights = jnp.exp(-(changes - changes.min()) / temperature)
        totals = jnp.cumsum(weights.sum(1))
        row = jnp.argmax(totals >= draw * totals[-1])
        column = jnp.argmax(jnp.cumsum(weights[row]) >= (draw * 1e4) % 1 * weights[row].sum())
        change = changes[row, column]
        possible = jnp.isfinite(change)
        p = first[row]
        q = jnp.where(possible, second[column], p)  # a plot with itself changes nothing
        return (
            _swapped(rules, state, p, q, jnp.where(possible, change, 0)),
            jnp.asarray(last).at[group].set(jnp.array([p, q])),
        ), None

    last = jnp.full((len(rules.members), 2), -1, chosen.dtype)
    state = scan(step, (state, last), (groups, chosen, temperatures, draws))[0][0]
    return state.kinds, state.best_kinds


@compiled
def changes_of(rules: Rules, state: Allocation, group: Scalar, chosen: Vector) -> Matrix:
    return _changes(rules, state, chosen, rules.members[group])
