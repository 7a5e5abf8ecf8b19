import itertools
import json
import os

import jax.numpy as jnp
import pytest

import jaxblock as jb
from jaxblock.runtime.fingerprints import fingerprint
from tests.studies.cases import BIB, assert_identical, cheap


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_saved_study_loads_and_is_not_run_again(tmp_path, monkeypatch):
    result = cheap(layouts={"été, <b>": BIB})
    result.save(tmp_path / "a" / "b")
    monkeypatch.delattr("jaxblock.batches.engine.run_chunk")
    assert_identical(jb.Study.load(tmp_path / "a" / "b"), result)
    assert_identical(cheap(layouts={"été, <b>": BIB}, folder=str(tmp_path / "a" / "b")), result)


def test_an_interrupted_study_shows_what_it_has_and_resumes(tmp_path, interrupted):
    interrupted(tmp_path, chunks=2)
    part = jb.Study.load(tmp_path)
    assert not part.finished and "UNFINISHED" in repr(part)
    assert 0 < part.table("rmse")["n"].item() == len(part.fits) < 3000
    assert_identical(cheap(folder=tmp_path), cheap())
    part.save(tmp_path)  # must not undo the rest
    assert jb.Study.load(tmp_path).finished


def test_a_failure_at_any_write_loses_nothing(tmp_path, monkeypatch):
    whole, replace = cheap(replicates=1000), os.replace
    for fatal in range(9):
        calls = itertools.count()

        def failing(source, target, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                raise OSError("No space left on device")
            replace(source, target)

        with monkeypatch.context() as patch, pytest.raises(jb.JaxblockError, match="No space left"):
            patch.setattr(os, "replace", failing)
            cheap(replicates=1000, folder=tmp_path / str(fatal), chunk_size=1, checkpoint_seconds=0)
        assert_identical(cheap(replicates=1000, folder=tmp_path / str(fatal)), whole)


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"seed": 1}, "seed"),
        ({"replicates": 4000}, "replicates"),
        ({"layouts": jb.layouts.bib(treatments=7, block_size=3, seed=2)}, "layouts. A layout without a seed"),
        ({"missing": 0.1}, "cells"),
        ({"effects": 2}, "effects"),
        ({"estimators": "reml"}, "estimators"),
        ({"baseline": "reml"}, "baseline"),
        ({"alpha": 0.01}, "alpha"),
        ({"keep": False}, "keep"),
        ({"distribution": "t(5)"}, "distribution"),
        ({"precision": "float32"}, "precision"),
        ({"contrasts": {"mine": {"T1": 1, "T2": -1}}}, "contrasts"),
        ({"statistics": {"mine": lambda trial: trial.F}}, "statistics"),
    ],
)
def test_another_study_is_refused_and_left_alone(tmp_path, changes, field):
    cheap(folder=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jb.JaxblockError, match=f"different study: it differs in {field}"):
        cheap(folder=tmp_path, **changes)
    assert contents(tmp_path) == before


def test_saving_never_overwrites_another_study(tmp_path):
    cheap().save(tmp_path)
    with pytest.raises(jb.JaxblockError, match="different study"):
        cheap(seed=1).save(tmp_path)


def test_a_function_is_known_by_what_it_computes():
    limits = [1.0, jnp.arange(3.0)]

    def statistic(x):
        return (jnp.sort(x) * limits[1]).sum() > limits[0]

    def digest(function):
        return fingerprint("It", function, jnp.ones(3), ())

    first = digest(statistic)
    assert first == digest(lambda y: (jnp.sort(y) * limits[1]).sum() > 1.0)
    limits[0] = 2.0
    second = digest(statistic)
    limits[1] = jnp.ones(3)
    assert len({first, second, digest(statistic)}) == 3


def edited(**fields):
    return lambda data: json.dumps(json.loads(data) | fields).encode()


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("study.json", lambda data: data[:200], "damaged: study.json is not JSON"),
        ("study.json", lambda data: b"\xff" + data, "damaged: study.json is not JSON"),
        ("study.json", lambda data: data.replace(b'"done": 3000', b'"done": 2048'), "damaged.*checksum"),
        ("study.json", None, "damaged: study.json is missing"),
        ("study.json", edited(version=3), "version 3.*Upgrade"),
        ("study.json", lambda data: b"[1]", "not a jaxblock study"),
        ("kept-1-*", lambda data: data[:-8] + bytes(8), "damaged: kept-1-0-3000.npy.*checksum"),
        ("kept-0-*", None, "damaged: kept-0-0-3000.npy is missing"),
    ],
)
def test_a_damaged_folder_is_refused_and_left_alone(tmp_path, pattern, damage, message):
    cheap(folder=tmp_path, checkpoint_seconds=1e9)
    (path,) = tmp_path.glob(pattern)
    path.unlink() if damage is None else path.write_bytes(damage(path.read_bytes()))
    before = contents(tmp_path)
    for read in (jb.Study.load, lambda folder: cheap(folder=folder)):
        with pytest.raises(jb.JaxblockError, match=message):
            read(tmp_path)
    assert contents(tmp_path) == before


def test_paths_that_hold_no_study(tmp_path):
    (tmp_path / "file").write_text("notes")
    with pytest.raises(jb.JaxblockError, match="no study in"):
        jb.Study.load(tmp_path)
    with pytest.raises(jb.JaxblockError, match="folder"):
        cheap(folder=tmp_path / "file")
