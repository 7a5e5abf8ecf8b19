"""REML for block designs on JAX: one trial, or a million at once."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxblock.errors import JaxblockError as JaxblockError

__version__ = "0.1.0"

# Names load on first use, so that `import jaxblock` costs nothing and starts no backend.
_HOMES = {
    "JaxblockError": "errors",
    "JaxblockWarning": "errors",
    "read_table": "tables.reading",
}
_PACKAGES = ("classical", "layouts", "plots")
__all__ = [*_HOMES, "classical", "layouts"]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxblock.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxblock' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxblock.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*_HOMES, *_PACKAGES, "__version__"})
