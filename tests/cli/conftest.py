import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from jaxblock.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
# One trial for nearly all tests, since each new shape costs a compilation.
TRIAL = re.search(r"cat > trial.csv <<'END'\n(.*?)END\n", PAGE, re.DOTALL)[1]
TERMS = "~ gen + rep + (1|rep:block)"
FIT = f'fit trial.csv "yield {TERMS}"'
RECOVER = "recover trial.csv --treatment gen --block block --replicate rep"
BOOK = "layout complete-blocks --treatments 3 --replicates 2 --seed 1"


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def results(self):
        def refuse(token):
            raise AssertionError(f"{token} is not JSON")

        document = json.loads(self.out, parse_constant=refuse)
        assert document["format_version"] == 1
        return document["results"]

    def table(self, name, trait=0):
        return pd.DataFrame(self.results[trait]["tables"][name])

    def refusal(self, status=1):
        assert (self.status, self.out) == (status, "")
        assert self.err.startswith("jaxblock: error: ") and self.err.count("\n") == 1
        assert "Unexpected" not in self.err
        return self.err


@pytest.fixture
def trial(tmp_path, monkeypatch):
    """The trial as a frame, and as trial.csv in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    Path("trial.csv").write_text(TRIAL)
    return pd.read_csv("trial.csv")


@pytest.fixture
def run(trial, capsys):
    def run(line, *more):
        return Run(main([*shlex.split(line), *more]), *capsys.readouterr())

    return run
