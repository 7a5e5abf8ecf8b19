"""How an evaluator runs JAX's functions: traced into a larger program, or compiled singly and called from Python."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.runtime.compilation import Compiled
from jaxblock.runtime.placement import Placement

Result = TypeVar("Result")


class Runner:
    """Inside a compiled program. Its callers do the rest of their arithmetic in `xp`, and so are written once."""

    xp: ClassVar[ModuleType] = jnp

    def computed(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a function that may run in JAX, as arrays of `xp`."""
        return function(*arguments)


class Host(NamedTuple):
    """Where the programs of one fit run."""

    placement: Placement
    often: bool = False  # many fits will use them, which repays more of the compiler's time


class HostRunner(Runner):
    """From Python. Its results are NumPy's, in float64."""

    xp: ClassVar[ModuleType] = np

    def __init__(self, host: Host) -> None:
        self.host, self.placement = host, host.placement
        self._bound: dict[Any, Callable[[Any], Any]] | None = None

    @contextlib.contextmanager
    def on_device(self) -> Iterator[None]:
        """For a search, during which the model stays on the device."""
        self._bound = {}
        try:
            with self.placement.scope():
                yield
        finally:
            self._bound = None

    def computed(self, function: Callable[..., Result], *arguments: Any) -> Result:
        with self.placement.scope():
            return self.on_host(function(*arguments))

    def repeated(self, function: Compiled[Result], position: int, *arguments: Any) -> Result:
        """Of which one argument varies, and static ones follow it. During a search the result stays on the device."""
        effort = arguments[0].cost.effort(self.host.often)
        if self._bound is None:
            with self.placement.scope():
                return function.varying(position, effort, *arguments)(arguments[position])
        key = arguments[position + 1 :]
        if key not in self._bound:
            self._bound[key] = function.varying(position, effort, *arguments)
        return self._bound[key](arguments[position])

    @staticmethod
    def on_host(tree: Result) -> Result:
        def converted(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(float, copy=False) if array.dtype.kind == "f" else array

        return jax.tree.map(converted, tree)
