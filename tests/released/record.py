"""Writes the records of a release into a folder named after it. Run it only on that release's code:

python -m tests.released.record
"""

import contextlib
import json
from pathlib import Path
from unittest import mock

import jaxblock as jb
from jaxblock.runtime.progress import Progress
from tests.released import cases, cases_0_4, interface

HERE = Path(__file__).parent / jb.__version__


def write(name, entries):
    """An entry to a line, so that a change to the record can be read."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_folders(study, folder):
    study(folder=folder / "finished")
    stop_after_one_chunk = mock.patch.object(Progress, "advance", side_effect=[None, KeyboardInterrupt])
    with stop_after_one_chunk, contextlib.suppress(KeyboardInterrupt):
        study(folder=folder / "interrupted", chunk_size=1)


def main():
    HERE.mkdir()
    write("library.json", interface.library())
    write("flags.json", interface.flags())
    write("results.json", {name: cases.plain(function()) for name, function in cases_0_4.CASES.items()})
    write_folders(cases_0_4.study, HERE / "studies")
    kept = cases_0_4.study(folder=HERE / "studies" / "kept", replicates=5, keep=True)
    write("studies/tables.json", cases.plain({"summary": kept.summary, "fits": kept.fits}))


if __name__ == "__main__":
    main()
