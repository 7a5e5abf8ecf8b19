"""The exact covariance of quadratic forms, for normal or other random effects (Basson 1965, chapter V)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxblock.argument_types import ByName
from jaxblock.classical.designs import on_host
from jaxblock.core.likelihood.arguments import as_parameters
from jaxblock.core.linalg.arrays import by_row
from jaxblock.core.linalg.effects import times
from jaxblock.core.moments.quadratic_forms import MomentEquations
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.memory import require_memory
from jaxblock.model.design import Design


class Cumulants(NamedTuple):
    """Of one effect of each term, and last of a residual of unit weight."""

    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


def _numbers(model: MixedModel, values: Any, what: str) -> np.ndarray:
    names = list(model.covariance.parameters)
    try:
        with jax.enable_x64():
            result = np.asarray(as_parameters(model, values))
    except (TypeError, ValueError) as error:
        raise JaxblockError(f"Give {what} as one number for each of: {listing(names, 20)}.") from error
    if not np.isfinite(result).all():
        raise JaxblockError(f"{what} must be finite, and is {result.tolist()}.")
    return result


def _higher(model: MixedModel, values: Any, what: str) -> np.ndarray:
    """A term that is not named is normal."""
    zeros = dict.fromkeys(model.covariance.parameters, 0.0)
    if values is None or isinstance(values, Mapping) or hasattr(values, "to_dict"):
        values = zeros | ({} if values is None else dict(values))
        for name in values.keys() - zeros.keys():
            raise unknown_name("variance", name, zeros)
    return _numbers(model, values, what)


def read_cumulants(model: MixedModel, variances: Any, third: Any = None, fourth: Any = None) -> Cumulants:
    given = Cumulants(
        _numbers(model, variances, "⟦variances=⟧"),
        _higher(model, third, "⟦third=⟧"),
        _higher(model, fourth, "⟦fourth=⟧"),
    )
    related = [term.kinship is not None for term in model.covariance.terms] + [False]
    for name, k2, k3, k4, has_kinship in zip(model.covariance.parameters, *given, related, strict=True):
        if k2 < 0:
            raise JaxblockError(f"The variance of {name!r} is {k2:g}. Put zero in place of a negative estimate.")
        if has_kinship and (k3 or k4):
            raise JaxblockError(
                f"The effects of {name!r} are related by a kinship, and higher cumulants describe independent effects. "
                "Leave that term out of ⟦third=⟧ and ⟦fourth=⟧."
            )
        # Pearson's inequality, which a two-point distribution meets exactly.
        if (k3 or k4) and (k2 == 0 or k4 / k2**2 - k3**2 / k2**3 < -2 - 1e-9):
            raise JaxblockError(
                f"No distribution of {name!r} has variance {k2:g}, third cumulant {k3:g} and fourth cumulant {k4:g}. "
                "They must satisfy κ₄ ≥ κ₃²/κ₂ − 2κ₂²: give cumulants, not skewness and kurtosis."
            )
    return given


def _normal_part(forms: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """2 tr(AVBV) for every pair of forms."""
    products = forms @ covariance
    return 2 * products.reshape(len(forms), -1) @ products.mT.reshape(len(forms), -1).T


def plot_contrasts(equations: MomentEquations) -> np.ndarray:
    """Each contrast as a unit vector over plots that have been scaled to equal residual variance: (n, contrasts)."""
    reduced = equations.contrasts.reduced
    least_squares = reduced.least_squares
    shape = (len(reduced.least_squares.weights), len(reduced.loadings))
    require_memory(40 * shape[0] * shape[1], f"{shape[1]:,} contrasts of {shape[0]:,} plots", "Leave out ⟦fourth=⟧.")
    if not reduced.terms:
        return np.zeros(shape)
    spread = times([term.effect for term in reduced.terms], reduced.to_contrasts.T)
    return by_row(np.sqrt(least_squares.weights), least_squares.residuals(spread))


def estimate_covariance(equations: MomentEquations, cumulants: Cumulants) -> np.ndarray:
    """U⁻¹ΩU⁻¹' of section IV.C. Third cumulants drop out, since every form ignores the mean."""
    contrasts = equations.contrasts
    variances = cumulants.second
    weights = equations.weights()
    forms = np.tensordot(weights, equations.forms, 1)
    error = weights @ equations.error_weights
    result = _normal_part(forms, np.tensordot(variances, contrasts.components(), 1))
    result += 2 * contrasts.error_df * variances[-1] ** 2 * np.outer(error, error)

    def diagonals(columns: np.ndarray) -> np.ndarray:
        return np.stack([((form @ columns) * columns).sum(0) for form in forms])

    for cumulant, loadings in zip(cumulants.fourth, contrasts.loadings, strict=False):
        if cumulant:
            own = diagonals(loadings)
            result += cumulant * own @ own.T
    if cumulants.fourth[-1]:
        least_squares = contrasts.reduced.least_squares
        vectors = plot_contrasts(equations)
        pure_error = (least_squares.weights > 0) - least_squares.leverages() - (vectors**2).sum(1)
        own = diagonals(vectors.T) + np.outer(error, pure_error)
        result += cumulants.fourth[-1] * own @ own.T
    return (result + result.T) / 2


def _checked(values: Any, shape: tuple[int, ...], problem: str) -> np.ndarray:
    try:
        result = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise JaxblockError(problem) from error
    if result.shape[-len(shape) :] != shape or result.ndim >= 2 * len(shape) or not result.size:
        raise JaxblockError(f"{problem} The shape given is {result.shape}.")
    return result


def quadratic_covariance(
    design: Design,
    matrices: ArrayLike,
    variances: ByName,
    *,
    mean: ArrayLike | None = None,
    third: ByName | None = None,
    fourth: ByName | None = None,
) -> np.ndarray:
    """The covariance matrix of any forms y'Ay, y'By, ... of a response to `design`.

    Cov = 2 tr(AVBV) + 4 μ'AVBμ + Σ κ₄ᵢ aᵢ'bᵢ + 2 Σ κ₃ᵢ (aᵢ'Zᵢ'Bμ + bᵢ'Zᵢ'Aμ), where aᵢ is the diagonal of Zᵢ'AZᵢ.

    Parameters
    ----------
    design
        A `Design`.
    matrices
        Of shape (forms, n, n) or (n, n), for all n rows of the design; zero in the rows that are left out.
    variances
        In the order of `design.parameter_names`, or by name.
    mean
        μ, the expectation of each row. Zero by default.
    third
        Third cumulants of the effects, in order or by name. A term that is not named is normal.
    fourth
        Fourth cumulants, in the same way.

    Returns
    -------
    numpy.ndarray
        An array of shape (forms, forms).

    Raises
    ------
    JaxblockError
        If the shapes disagree, or no distribution has these cumulants.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> jb.classical.quadratic_covariance(design, np.eye(9), {"block": 0, "residual": 1}).round(3).tolist()
    [[18.0]]
    """
    model = on_host(design, "The covariance of quadratic forms")
    cumulants = read_cumulants(model, variances, third, fourth)
    weights = model.row_weights
    rows = len(model.present)
    forms = _checked(matrices, (rows, rows), f"Give matrices of {rows} by {rows} numbers.").reshape(-1, rows, rows)
    centre = np.zeros(rows) if mean is None else _checked(mean, (rows,), f"Give ⟦mean=⟧ as {rows} numbers.")
    centre = np.where(weights > 0, centre, 0)
    require_memory(8 * rows**2 * (4 * len(forms) + 3), f"Quadratic forms in {rows:,} plots", "Use MomentEstimator.")
    if not (np.isfinite(forms).all() and np.isfinite(centre).all()):
        raise JaxblockError("The matrices and the mean must be finite.")
    forms = (forms + forms.mT) / 2
    if forms[:, weights == 0].any():
        raise JaxblockError("A form uses a row that the design leaves out. Make those rows and columns zero.")
    terms = model.covariance.terms
    columns = [term.effect.times(np.eye(term.effect.size)) for term in terms]
    columns.append(np.diag(np.where(weights > 0, weights, np.inf) ** -0.5))
    related = [z if term.kinship is None else z @ term.kinship for z, term in zip(columns, terms, strict=False)]
    parts = zip(cumulants.second, [*related, columns[-1]], columns, strict=True)
    covariance = np.sum([variance * left @ z.T for variance, left, z in parts], 0)
    shifts = forms @ centre
    result = _normal_part(forms, covariance) + 4 * shifts @ covariance @ shifts.T
    for z, k3, k4 in zip(columns, cumulants.third, cumulants.fourth, strict=True):
        diagonals = ((forms @ z) * z).sum(1)
        skew = diagonals @ (shifts @ z).T
        result += k4 * diagonals @ diagonals.T + 2 * k3 * (skew + skew.T)
    return result
