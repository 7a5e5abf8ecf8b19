import os
import signal
import subprocess
import sys
import time
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import jaxblock as jb
from jaxblock.runtime import cache, compilation, stored_programs
from tests.batches.test_compilation import compilations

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


def doubled(x):
    return 2 * jnp.sin(x)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBLOCK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(doubled, "__module__", "jaxblock")
    return tmp_path / "cache"


def compiles(x=np.ones(3, np.float32)):  # noqa: B008
    """Whether a function that this process has not yet compiled is compiled, and not loaded."""
    with compilations() as seen, mock.patch.object(compilation, "_PROGRAMS", {}):
        found = compilation.compiled(doubled)(x)
    assert np.asarray(found)[0] == pytest.approx(2 * np.sin(1))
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
    assert compiles() and compiles(np.ones(4, np.float32))
    for entry in folder.iterdir():
        entry.chmod(0o666)
    assert compiles() and not compiles()
    monkeypatch.setattr(stored_programs, "_installation", lambda: "another release")
    assert compiles()


def test_a_users_own_function_is_not_stored(folder, monkeypatch):
    monkeypatch.setattr(doubled, "__module__", "theirs")
    assert compiles() and not list(folder.iterdir())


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


def test_only_the_command_has_a_cache_by_default(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with cache.by_default():
        assert cache.current() is None  # the tests turn it off
        monkeypatch.delenv("JAXBLOCK_CACHE")
        assert cache.current().folder == tmp_path / "jaxblock"
    assert cache.current() is None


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
