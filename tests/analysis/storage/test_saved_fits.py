import io
import json
import pickle
import zipfile

import pandas as pd
import pytest

import jaxblock as jb
from tests.released import saved_fits


@pytest.fixture
def saved(tmp_path):
    saved_fits.KINDS["blocks"]().save(path := tmp_path / "trial.jbfit")
    return path


@pytest.mark.parametrize("kind", saved_fits.KINDS)
def test_a_fit_comes_back_whole(kind, tmp_path):
    fit = saved_fits.KINDS[kind]()
    fit.save(tmp_path / "fit")
    again = jb.load(tmp_path / "fit")
    assert repr(again) == repr(fit)
    for name, table in saved_fits.tables(fit).items():
        pd.testing.assert_frame_equal(saved_fits.tables(again)[name], table, rtol=1e-7, check_dtype=False, obj=name)


def test_a_file_is_replaced_only_on_request(saved):
    fit = jb.load(saved)
    with pytest.raises(jb.JaxblockError, match="overwrite=True"):
        fit.save(saved)
    fit.save(saved, overwrite=True)
    assert jb.load(saved).loglik == fit.loglik


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, data in (members | change(members)).items():
            archive.writestr(name, data)
    return stream.getvalue()


def with_manifest(**changes):
    return lambda members: {"fit.json": json.dumps(json.loads(members["fit.json"]) | changes)}


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda path: path.read_bytes()[:-100], "cut short"),
        (lambda path: pickle.dumps({}), "a pickle is never opened"),
        (lambda path: rewritten(path, with_manifest(version=99)), "Upgrade jaxblock"),
        (lambda path: rewritten(path, with_manifest(content={})), "fit.json does not match its checksum"),
        (lambda path: rewritten(path, lambda m: {"0.npy": m["0.npy"][:-1] + b"?"}), "0.npy does not match"),
    ],
)
def test_a_damaged_file_is_refused_with_the_reason(saved, damage, said):
    saved.write_bytes(damage(saved))
    with pytest.raises(jb.JaxblockError, match=said):
        jb.load(saved)


def test_a_saved_formula_runs_no_unknown_function(tmp_path):
    fit = jb.fit("y ~ gen + np.cumsum(x) + (1|block)", saved_fits.trial())
    fit.save(tmp_path / "fit")
    with pytest.raises(jb.JaxblockError, match=r"calls np\.cumsum.*trust=True"):
        jb.load(tmp_path / "fit")
    assert jb.load(tmp_path / "fit", trust=True).loglik == fit.loglik
