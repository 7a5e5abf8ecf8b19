"""A covariance that the user writes as a JAX function."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Scalar, Vector, pytree
from jaxblock.errors import JaxblockError
from jaxblock.runtime.fingerprints import Fingerprint, fingerprint
from jaxblock.runtime.numerics import standard_settings


class Structure:
    """A covariance matrix as a JAX function of named parameters. Its derivatives come from autodiff.

    The matrix is among the columns of a term such as `(0 + env | gen)`, among the levels of a term `(1 | g)`, or, as
    `residual=`, among the rows of the table.

    Parameters
    ----------
    function
        From a dict of scalars, named as in `parameters`, to a symmetric positive semidefinite matrix.
    parameters
        A `Parameter` for each name.
    labels
        The names of the matrix's rows, for a random term. Without them the rows are in sorted order.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> scaled = jb.Structure(lambda p: p["v"] * np.eye(4), {"v": jb.Parameter(kind="variance")})
    >>> jb.fit("y ~ gen + (1 | block)", trial, covariance={"block": scaled}).variances.round(3).to_dict()
    {'block[v]': 3.284, 'residual': 0.134}
    """

    def __init__(
        self,
        function: Callable[[Mapping[str, Scalar]], Matrix],
        parameters: Mapping[str, Parameter],
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        if not parameters or not all(isinstance(each, Parameter) for each in parameters.values()):
            raise JaxblockError('A Structure needs parameters such as {"variance": jb.Parameter(kind="variance")}.')
        self.function = function
        self.parameters = dict(parameters)
        self.labels = None if labels is None else tuple(labels)


@pytree
class UserDefined(BaseStructure):
    given: Structure = field(metadata=STATIC)
    # Of the function's operations and of the arrays that it read, which the user may reassign between two trials.
    fingerprint: Fingerprint = field(metadata=STATIC)

    equivariant = False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.given.parameters

    @classmethod
    def of(cls, given: Structure) -> "UserDefined":
        return cls(given, _fingerprint(given))

    def matrix(self, values: Vector) -> Matrix:
        if _fingerprint(self.given) != self.fingerprint:
            raise JaxblockError(
                "The function of a Structure gives other values than when this model was made: something that it reads "
                "has changed. Fit again, or make a Structure for each trial with its own copy of those values."
            )
        return _matrix(self.given, values)


def _matrix(given: Structure, values: Vector) -> Matrix:
    values = jnp.asarray(values)
    return jnp.asarray(given.function(dict(zip(given.parameters, values, strict=True))), values.dtype)


def _fingerprint(given: Structure) -> Fingerprint:
    with jax.enable_x64(), standard_settings():
        starts = np.array([each.start for each in given.parameters.values()], float)
        return fingerprint(
            "The function of a Structure", functools.partial(_matrix, given), starts, differentiated=True
        )
