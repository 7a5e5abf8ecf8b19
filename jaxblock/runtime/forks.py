"""A process that is forked after JAX has started lacks JAX's threads, and would wait for them for ever."""

import os

from jaxblock.errors import JaxblockError

_STARTED_IN: list[int] = []  # the process that first computed anything


def refuse_if_forked() -> None:
    if not _STARTED_IN:
        _STARTED_IN.append(os.getpid())
    if _STARTED_IN[0] != os.getpid():
        raise JaxblockError(
            'This process was forked after a fit, and JAX cannot run in it. Start workers by "spawn", as with '
            'multiprocessing.get_context("spawn"), or give all the responses to fit_batch.'
        )
