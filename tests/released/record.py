"""Writes the records in this folder. Run it only in a checkout of a release: python -m tests.released.record"""

import contextlib
import json
import shutil
from pathlib import Path
from unittest import mock

from jaxblock.runtime.progress import Progress
from tests.released import cases, interface

HERE = Path(__file__).parent


def write(name, entries):
    """An entry to a line, so that a change to the record can be read."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    write("library.json", interface.library())
    write("flags.json", interface.flags())
    write("results.json", {name: cases.plain(function()) for name, function in cases.CASES.items()})
    shutil.rmtree(HERE / "studies", ignore_errors=True)
    cases.study(folder=HERE / "studies" / "finished")
    kept = cases.study(folder=HERE / "studies" / "kept", replicates=5, keep=True)
    write("studies/tables.json", cases.plain({"summary": kept.summary, "fits": kept.fits}))
    stop_after_one_chunk = mock.patch.object(Progress, "advance", side_effect=[None, KeyboardInterrupt])
    with stop_after_one_chunk, contextlib.suppress(KeyboardInterrupt):
        cases.study(folder=HERE / "studies" / "interrupted", chunk_size=1)


if __name__ == "__main__":
    main()
