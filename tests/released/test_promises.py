"""The two promises: programs written against a release keep working, and what they stored still opens."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.studies.storage import Folder
from tests.released import cases, cases_0_2, cases_0_3, cases_0_4, interface, kinds_0_3

HERE = Path(__file__).parent
# Each release, with the cases that it recorded, and the format of its study's folder.
RELEASES = {"0.1.0": cases, "0.2.0": cases_0_2, "0.3.0": cases_0_3, "0.4.0": cases_0_4}
FORMATS = {"0.1.0": 1, "0.2.0": 2, "0.3.0": 2, "0.4.0": 2}
for_each_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((HERE / release / name).read_text())


def assert_holds(new, old, where="result"):
    """All that was recorded is still there. A later release may add entries to a dict."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where} has lost {key}"
            assert_holds(new[key], value, f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for position, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}[{position}]")
    else:
        assert new == (pytest.approx(old, rel=1e-6, abs=1e-7) if isinstance(old, float) else old), where


def assert_has_the_figures_of(new, old):
    """A later release may add rows to a summary."""
    figures = ["estimate", "mc_error", "n"]
    labels = [name for name in old.summary if name not in figures]
    found = old.summary[labels].merge(new.summary, "left", labels)
    pd.testing.assert_frame_equal(found, old.summary, rtol=1e-7, atol=1e-10)


@for_each_release
def test_every_released_name_and_argument_stays(release):
    today = interface.library()
    for name, old in recorded(release, "library.json").items():
        assert name in today
        if old is None:
            continue
        positional = [each for each in old if each[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert today[name][: len(positional)] == positional, name
        new = {argument: default for argument, _, default in today[name]}
        assert {argument: new.get(argument, "gone") for argument, _, _ in old} == {a: d for a, _, d in old}, name
        added = [each for each in today[name] if each[0] not in {argument for argument, _, _ in old}]
        assert all(default is not None for _, _, default in added), f"{name} has a new argument with no default"


@for_each_release
def test_every_released_flag_stays(release):
    today = interface.flags()
    released = recorded(release, "flags.json")
    for flag, (option, values, choices, required) in released.items():
        assert today[flag][:2] == [option, values], flag
        assert today[flag][2] is None or set(choices) <= set(today[flag][2]), flag
        assert required or not today[flag][3], flag
    commands = {flag.rpartition(" ")[0] for flag in released}
    added = [flag for flag in today if flag not in released and flag.rpartition(" ")[0] in commands]
    assert not [flag for flag in added if today[flag][3]], "a released command has a new required flag"


@pytest.mark.parametrize(("release", "name"), [(each, name) for each in RELEASES for name in RELEASES[each].CASES])
def test_released_results_are_unchanged(release, name):
    assert_holds(cases.plain(RELEASES[release].CASES[name]()), recorded(release, "results.json")[name], name)


@for_each_release
def test_a_finished_study_opens_whole(release):
    study = jb.Study.load(HERE / release / "studies" / "kept")
    assert study.finished and recorded(release, "studies/kept/study.json")["version"] == FORMATS[release]
    assert_holds(cases.plain({"summary": study.summary, "fits": study.fits}), recorded(release, "studies/tables.json"))


@for_each_release
def test_an_interrupted_study_resumes_to_the_same_result(release, tmp_path):
    folder = shutil.copytree(HERE / release / "studies" / "interrupted", tmp_path / "study")
    assert not jb.Study.load(folder).finished
    resumed, whole = RELEASES[release].study(folder=folder), jb.Study.load(HERE / release / "studies" / "finished")
    assert resumed.finished
    assert_has_the_figures_of(resumed, whole)


@pytest.mark.parametrize("kind", kinds_0_3.KINDS)
def test_each_kind_of_study_opens_and_resumes_to_the_same_result(kind, tmp_path, request):
    if kind == "many_trials":
        request.getfixturevalue("optimised")
    stored = HERE / "0.3.0" / "studies" / kind
    whole = jb.Study.load(stored / "finished")
    folder = shutil.copytree(stored / "interrupted", tmp_path / "study")
    assert whole.finished and not jb.Study.load(folder).finished
    if kind in kinds_0_3.WITH_OWN_FUNCTIONS and jax.__version__ != kinds_0_3.RECORDING_JAX:
        folder = None  # the replicates must be the same all the same
    resumed = kinds_0_3.study(kind, folder=folder)
    if kind == "large_counts" and not kinds_0_3.has_the_recorded_counts():
        pairs = whole.summary.merge(resumed.summary, "left", ["estimator", "statistic", "target"])
        gaps = (pairs["estimate_x"] - pairs["estimate_y"]).abs()
        assert resumed.finished and (gaps <= 4 * np.hypot(pairs["mc_error_x"], pairs["mc_error_y"]) + 1e-9).all()
    else:
        assert_has_the_figures_of(resumed, whole)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", pytest.param("0.3.0", marks=pytest.mark.slow)])
def test_a_checkpoint_that_lacks_a_figure_resumes_with_it(release, tmp_path):
    folder = Folder(shutil.copytree(HERE / release / "studies" / "interrupted", tmp_path / "study"))
    definition, tallies = folder.read()
    fewer = [each._replace(columns=each.columns[:1:-1], moments=each.moments[:, :1:-1]) for each in tallies]
    unfinished = [0 < each.done < definition["replicates"] for each in tallies]
    assert any(unfinished)
    folder.write(definition, [new if cut else old for old, new, cut in zip(tallies, fewer, unfinished, strict=True)])
    resumed, whole = RELEASES[release].study(folder=folder.path), jb.Study.load(HERE / release / "studies" / "finished")
    assert_has_the_figures_of(resumed, whole)
