"""A covariance that the user writes as a JAX function."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import field

import jax.numpy as jnp

from jaxblock.covariance.structure import BaseStructure, Parameter
from jaxblock.errors import JaxblockError
from jaxblock.linalg.arrays import STATIC, Matrix, Scalar, Vector, pytree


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

    equivariant = False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.given.parameters

    def matrix(self, values: Vector) -> Matrix:
        values = jnp.asarray(values)
        named = dict(zip(self.parameters, values, strict=True))
        return jnp.asarray(self.given.function(named), values.dtype)
