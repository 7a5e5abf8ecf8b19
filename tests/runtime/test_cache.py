import collections
import errno
import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxblock as jb
from jaxblock import installation
from jaxblock.core.linalg.arrays import positive_or_one
from jaxblock.runtime import cache, compilation, stored_programs
from tests.runtime.test_compilation import compilations

FIT = """
import sys, jax, jaxblock as jb
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: events.append(more.get("fun_name")))
before = dict(jax.config.values)
if sys.argv[1:]:
    jb.enable_cache(sys.argv[1])
fit = jb.fit("y ~ (1|a) + (1|b)", {"y": [1.0, 2, 4, 6, 9, 8], "b": list("aabbcc"), "a": list("xyxyxy")})
assert dict(jax.config.values) == before
print("evaluation" in events, round(fit.loglik, 9))
"""


def theirs(x):
    return positive_or_one(x)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBLOCK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(x=np.full(3, 2, np.float32), function=positive_or_one):  # noqa: B008
    """Whether a function that this process has not yet compiled is compiled, and not loaded."""
    with compilations() as seen, mock.patch.object(compilation, "_PROGRAMS", collections.OrderedDict()):
        found = compilation.compiled(function)(x)
    assert np.asarray(found)[0] == 2
    return bool(seen)


def test_two_processes_share_a_cache_and_a_later_one_traces_nothing(folder):
    def start(*arguments):
        return subprocess.Popen([sys.executable, "-c", FIT, *arguments], stdout=-1, stderr=-1, text=True)

    (first, _), (second, _) = (each.communicate() for each in [start(), start()])
    os.environ["JAXBLOCK_CACHE"] = "off"
    later, errors = start(folder).communicate()
    assert "True" in first + second and later.split() == ["False", first.split()[1]] and errors == ""
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("damage", [lambda entry: entry[:-9], lambda entry: b"", lambda entry: entry[::-1]])
def test_a_damaged_entry_is_replaced(folder, damage):
    assert compiles() and not compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_entries_are_keyed_by_shape_source_and_ownership(folder, monkeypatch):
    assert compiles() and compiles(np.full(4, 2, np.float32))
    for entry in folder.iterdir():
        entry.chmod(0o666)
    assert compiles() and not compiles()
    monkeypatch.setattr(installation, "source_digest", lambda: "another release")
    assert compiles()


@pytest.mark.parametrize(
    "function",
    [theirs, functools.wraps(positive_or_one)(lambda x: x + 0), eval("lambda x: x + 0", {})],
    ids=["plain", "with our name", "with no module"],
)
def test_a_users_own_function_is_not_stored(folder, function):
    assert compiles(function=function) and not list(folder.iterdir())


def test_a_structure_is_not_stored_whatever_it_calls_itself(folder):
    class Named(jb.Structure):
        def __repr__(self):
            return "Named"

    trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}

    def variance(factor):
        structure = Named(lambda p: factor * p["v"] * jnp.eye(4), {"v": jb.Parameter(kind="variance")})
        return jb.fit("y ~ gen + (1 | block)", trial, covariance={"block": structure}).variances.iloc[0]

    assert variance(1) == pytest.approx(2 * variance(2), rel=1e-6) and not list(folder.iterdir())


@pytest.mark.parametrize("setting", [("jax_disable_most_optimizations", True), ("jax_optimization_level", "O0")])
def test_the_settings_of_jaxs_compiler_are_in_the_key(folder, setting):
    usual = jax.config.values[setting[0]]
    jax.config.update(*setting)
    try:
        assert compiles()
    finally:
        jax.config.update(setting[0], usual)
    assert compiles() and not compiles()


def test_an_entry_that_loads_and_fails_is_replaced(folder, monkeypatch):
    def failing(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    assert compiles()
    (entry,) = folder.iterdir()
    before = entry.stat().st_ino
    monkeypatch.setattr(stored_programs, "loaded", lambda *_: failing)
    assert compiles() and entry.stat().st_ino != before


def test_jaxs_own_cache_spoils_no_entry_after_it_is_unset(folder, tmp_path):
    script = f"""
import jax, numpy as np, jaxblock as jb
from jaxblock.runtime import compilation
jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "of_jax")!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for _ in range(2):
    print(jb.fit("y ~ (1|b)", {{"y": [1.0, 2, 4, 6, 9, 8], "b": list("aabbcc")}}).converged)
    jax.config.update("jax_compilation_cache_dir", None)
    jax.clear_caches(), compilation._PROGRAMS.clear()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "True"], result.stderr
    written = {entry: entry.read_bytes() for entry in folder.iterdir()}
    later = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert later.stdout == result.stdout and all(entry.read_bytes() == each for entry, each in written.items())


def test_the_key_is_of_the_code_in_memory(folder, tmp_path):
    def key(path, then=""):
        script = f"import jaxblock; {then}; from jaxblock.installation import source_digest; print(source_digest())"
        script = script.replace("; ;", ";")
        return subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(path)}, text=True
        ).strip()

    package = shutil.copytree(
        installation.FOLDER, tmp_path / "copy" / "jaxblock", ignore=shutil.ignore_patterns("__pycache__")
    )
    first_zip = shutil.make_archive(tmp_path / "first", "zip", package.parent)
    assert key(package.parent) == installation.source_digest()
    (package / ".#status.py").symlink_to("nowhere")
    assert key(package.parent) == installation.source_digest()
    (package / ".#status.py").unlink()
    assert key(package.parent, f"open({str(package / 'status.py')!r}, 'a').write('# upgraded')") == "None"
    keys = {
        key(each)
        for each in (package.parent, first_zip, shutil.make_archive(tmp_path / "second", "zip", package.parent))
    }
    assert len(keys - {"None", installation.source_digest()}) == 3


def test_nothing_is_stored_once_the_files_have_changed(folder, monkeypatch):
    assert installation.source_digest()
    monkeypatch.setattr(installation, "_stamps", dict)
    assert compiles() and not list(folder.iterdir())


def test_the_pure_functions_are_plain_jax(folder):
    design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    y = [1.0, 2, 4, 4, 2, 3]
    assert jb.reml_loglik([1.0, 0.5], design, y) == pytest.approx(-6.738, abs=1e-3)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jb.reml_loglik([1.0, -0.5], design, y)
    assert not folder.exists()


@pytest.mark.parametrize("word", ["1", "on", "TRUE"])
def test_a_word_for_yes_is_the_usual_folder(tmp_path, monkeypatch, word):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXBLOCK_CACHE", word)
    assert cache.current().folder == tmp_path / "jaxblock"


def test_on_windows_only_a_folder_in_the_users_profile_is_used(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "sys", mock.Mock(platform="win32"))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    assert cache.current().folder == folder
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "elsewhere"))
    with pytest.warns(jb.JaxblockWarning, match="outside your profile"):
        assert cache.current() is None


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(jb.JaxblockWarning, match="Others can write"):
        assert compiles()
    assert not list(folder.iterdir())


def test_a_full_disk_costs_time_alone(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache.os, "replace", full)
    assert compiles() and not list(folder.iterdir())


def test_the_size_is_bounded_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    kept = cache.current()
    (folder / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("abcde"):
        kept.write(key, bytes(1000))
        os.utime(kept._path(key), (age, age))
    assert [key for key in "abcde" if kept.read(key)] == list("cde") and (folder / "notes.txt").exists()


def test_programs_are_kept_by_default(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXBLOCK_CACHE", "off")
    assert cache.current() is None
    monkeypatch.delenv("JAXBLOCK_CACHE")
    assert cache.current().folder == tmp_path / "jaxblock"


@pytest.mark.parametrize("fault", ["missing", "a file", "read-only", "another user's"])
def test_a_home_that_cannot_be_used_costs_time_alone(tmp_path, monkeypatch, capfd, fault):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    home = tmp_path / "home"
    monkeypatch.delenv("JAXBLOCK_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(home))
    if fault == "a file":
        home.touch()
    elif fault != "missing":
        home.mkdir()
    if fault == "read-only":  # by a mock, since root may write anywhere
        monkeypatch.setattr(os, "mkdir", refuse)
    if fault == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        monkeypatch.setattr(os, "access", lambda *_: False)
    assert cache.current() is None  # and a warning would be an error here
    assert capfd.readouterr().err == "" and home.exists() == (fault != "missing")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_long_fit_shows_its_iterations_and_stops_on_ctrl_c():
    import pty
    import termios

    script = """
import optax, jaxblock as jb
from tests import oracle
try:
    jb.fit("y ~ (1|a)", oracle.unbalanced_trial(0), solver=optax.sgd(1e-12), algebra="bordered", max_iterations=10**9)
except KeyboardInterrupt:
    print("stopped")
"""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){script}"
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=terminal, text=True) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"to gain" not in shown:
                shown += os.read(screen, 1000)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped\n" and b"iterations" in shown
        finally:
            process.kill()
            os.close(screen)
