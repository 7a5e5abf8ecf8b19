"""Writes the records of a release into a folder named after it. Run it only on that release's code:

python -m tests.released.record
"""

import contextlib
import json
from pathlib import Path
from unittest import mock

import jaxblock as jb
from jaxblock.runtime.progress import Progress
from tests.released import cases, cases_0_3, interface

HERE = Path(__file__).parent / jb.__version__


def write(name, entries):
    """An entry to a line, so that a change to the record can be read."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    HERE.mkdir()
    write("library.json", interface.library())
    write("flags.json", interface.flags())
    write("results.json", {name: cases.plain(function()) for name, function in cases_0_3.CASES.items()})
    cases_0_3.study(folder=HERE / "studies" / "finished")
    kept = cases_0_3.study(folder=HERE / "studies" / "kept", replicates=5, keep=True)
    write("studies/tables.json", cases.plain({"summary": kept.summary, "fits": kept.fits}))
    stop_after_one_chunk = mock.patch.object(Progress, "advance", side_effect=[None, KeyboardInterrupt])
    with stop_after_one_chunk, contextlib.suppress(KeyboardInterrupt):
        cases_0_3.study(folder=HERE / "studies" / "interrupted", chunk_size=1)


if __name__ == "__main__":
    main()
