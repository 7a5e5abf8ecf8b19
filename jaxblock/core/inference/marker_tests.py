"""The test of one more fixed covariate, for each of many markers. A marker has one value for each line."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Vector
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort

NODES, WIDTH = 24, 8.0  # of a window. Its polynomials are then good to eight digits
NEWTON_STEPS = 6
MOST_RATIO = 1e6  # of the lines' variance to the residual's, for a contrast with the mean eigenvalue

Dosages = Annotated[Array, "lines, markers"]


class MarkerTests(NamedTuple):
    estimate: Vector
    std_error: Vector
    information: Vector  # with the variances of the fit, or with none: it shows a marker that is aliased
    edge: Vector  # -1 or 1 if the best ratio lies at that end of the window, and otherwise 0


class Held(NamedTuple):
    """Generalised least squares at the fit's variances. For a family it is the score test."""

    precision: Matrix  # Z'PZ
    scores: Vector  # Z'Py


def _held(fit: Held, dosages: Dosages) -> MarkerTests:
    information = (fit.precision @ dosages * dosages).sum(0)
    return MarkerTests(fit.scores @ dosages / information, information**-0.5, information, 0 * information)


class MarkerContrasts(NamedTuple):
    """The error contrasts of a model with one random term, which are independent with variances σ²(1 + γλ).

    A marker needs three weighted sums of them at each ratio γ. Those are smooth in t = log(γ + 1/λ_max), which reaches
    γ = 0. So matrix products give them at a few values of t, and polynomials give them between.
    """

    eigenvalues: np.ndarray  # λ
    y: np.ndarray
    error_squares: float  # of the contrasts that no line reaches
    df: float

    @property
    def ends(self) -> tuple[float, float]:
        """Of t."""
        return self.place_of(0), self.place_of(np.inf)

    def place_of(self, ratio: float) -> float:
        return float(np.log(min(ratio, MOST_RATIO / self.eigenvalues.mean()) + 1 / self.eigenvalues.max()))

    def window(self, centre: float) -> tuple["Window", tuple[bool, bool]]:
        """Round this value of t, within its range; and whether the range goes on below it, and above."""
        lowest, highest = self.ends
        first = float(np.clip(centre - WIDTH / 2, lowest, highest - WIDTH))
        nodes = chebyshev.chebpts1(NODES)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)).T
        variances = 1 + self.eigenvalues[:, None] * (np.exp(first + WIDTH * (nodes + 1) / 2) - np.exp(lowest))
        squares = self.y**2 @ (1 / variances) + self.error_squares
        deviances = np.log(variances).sum(0) + (self.df - 1) * np.log(squares)
        window = Window(1 / variances, self.y, squares, deviances - deviances.min(), to_series, np.array(self.df - 1))
        return window, (first > lowest + 1e-6, first < highest - WIDTH - 1e-6)  # rounding must not hide an end


class Window(NamedTuple):
    weights: Annotated[Array, "contrasts, nodes"]
    y: Vector
    squares: Annotated[Array, "nodes"]  # y'Py
    deviances: Annotated[Array, "nodes"]  # the part that does not depend on the marker
    to_series: Matrix  # from values at the nodes to Chebyshev's coefficients
    df: Scalar  # with the marker in the model


def _exact(window: Window, contrasts: Annotated[Array, "contrasts, markers"]) -> MarkerTests:
    """REML is maximised again for each marker, as in GEMMA (Zhou and Stephens, 2012)."""
    own, with_y = (contrasts**2).T @ window.weights, contrasts.T @ (window.y[:, None] * window.weights)
    estimates, explained = with_y / own, jnp.minimum(with_y**2 / own / window.squares, 1 - jnp.finfo(own.dtype).eps)
    deviances = window.deviances + jnp.log(own) + window.df * jnp.log1p(-explained)
    log_variances = jnp.log(window.squares * (1 - explained) / window.df / own)
    orders = np.arange(NODES, dtype=own.dtype)

    def of_marker(deviances: Vector, figures: Matrix) -> tuple[Vector, Scalar]:
        """In the angle whose cosine is the place in the window, so that an end is an ordinary minimum."""
        series = (deviances - deviances.min()) @ window.to_series

        def newton(_: Scalar, angle: Scalar) -> Scalar:
            slope, curvature = jax.jvp(
                jax.grad(lambda each: series @ jnp.cos(orders * each)), (angle,), (1 + 0 * angle,)
            )
            return angle - jnp.clip(jnp.nan_to_num(slope / jnp.abs(curvature)), -np.pi / NODES, np.pi / NODES)

        best_node = np.pi * (1 - (0.5 + deviances.argmin().astype(own.dtype)) / NODES)
        angle = jax.lax.fori_loop(0, NEWTON_STEPS, newton, best_node)
        return figures @ window.to_series @ jnp.cos(orders * angle), jnp.cos(angle)

    figures, places = jax.vmap(of_marker)(deviances, jnp.stack([estimates, log_variances], 1))
    edges = jnp.sign(places) * (jnp.abs(places) > 0.999)
    return MarkerTests(figures[:, 0], jnp.exp(figures[:, 1] / 2), (contrasts**2).sum(0), edges)


def _rotated_exact(window: Window, loadings: Matrix, dosages: Dosages) -> MarkerTests:
    return _exact(window, loadings @ dosages)


def _largest_squares(
    fit: Held, null_scores: Annotated[Array, "replicates, lines"], dosages: Dosages, used: Vector
) -> Vector:
    """Of each replicate's z statistics."""
    information = (fit.precision @ dosages * dosages).sum(0)
    return jnp.where(used, (null_scores @ dosages) ** 2 / information, 0).max(1)


held, exact, largest_squares = (
    compiled(each, effort=lambda _: Effort.SOME) for each in (_held, _rotated_exact, _largest_squares)
)
