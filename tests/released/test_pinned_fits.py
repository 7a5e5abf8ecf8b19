"""Fits that were saved in each version of the format open with the figures that they had."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.released import saved_fits

FILES = sorted(Path(__file__).parent.glob("saved_fits_*/*.jbfit"))


def test_every_kind_is_pinned():
    assert {each.stem for each in FILES} == set(saved_fits.KINDS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}, {path.stem}")
def test_a_saved_fit_opens_whole(path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    found = saved_fits.figures(jb.load(path))
    assert found.keys() >= recorded.keys()
    for name, values in recorded.items():
        assert_allclose(found[name], values, rtol=1e-5, atol=1e-8, err_msg=name)
