"""Every estimator but the likelihood's, behind one name.

The estimators are pure functions of `(model, system, y)`. Each returns untruncated variances in term order, with the
residual last, and NaN where it does not apply. They map over responses, and over designs that are reduced on the device
by `model.keeping(mask).system()`:

    yates.yates
    cunningham_henderson.cunningham_henderson    `negative=False` solves again with negative variances at zero
    shah.shah                                    `shah.shah_effects` gives the combined estimates of the fixed effects
    henderson.henderson1, henderson.henderson3, minque.minque

`variances(method, model, system, y, negative)` calls any of them by name and truncates. `check(method, model)` is the
refusal on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxblock.core.linalg.arrays import Array, namespace
from jaxblock.core.moments import cunningham_henderson, henderson, minque, shah, yates
from jaxblock.core.moments.error_contrasts import require_free_components
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import unknown_name


class _MomentMethod(NamedTuple):
    estimator: Callable[[MixedModel, System, Array], Array]
    check: Callable[[MixedModel], None]


METHODS = {
    "henderson1": _MomentMethod(henderson.henderson1, henderson.check_henderson1),
    "henderson3": _MomentMethod(henderson.henderson3, henderson.check_henderson3),
    "yates": _MomentMethod(yates.yates, yates.check_yates),
    "cunningham-henderson": _MomentMethod(
        cunningham_henderson.cunningham_henderson, cunningham_henderson.check_cunningham_henderson
    ),
    "minque": _MomentMethod(minque.minque, minque.check_minque),
    "shah": _MomentMethod(shah.shah, shah.check_shah),
}


def check(method: str, model: MixedModel) -> None:
    """Refuses what can be seen to be unsuitable. A design on the device shows only its structure."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("classical method", method, METHODS)
    if model.cache is not None and namespace(model) is np:
        METHODS[method].check(model)
    elif method in ("yates", "cunningham-henderson", "shah"):  # the others check the structure as they are traced
        require_free_components(model, method)


def variances(method: str, model: MixedModel, system: System, y: Array, negative: bool = False) -> Array:
    if method == "cunningham-henderson":
        return cunningham_henderson.cunningham_henderson(model, system, y, negative)
    return truncated(METHODS[method].estimator(model, system, y), negative)


def truncated(estimates: Array, negative: bool) -> Array:
    return estimates if negative else namespace(estimates).maximum(estimates, 0)
