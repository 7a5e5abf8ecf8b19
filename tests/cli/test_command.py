import inspect
import io
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jaxblock as jb
from jaxblock.analysis import fitting
from jaxblock.cli import arguments
from jaxblock.cli.combinations import check_together
from jaxblock.cli.flags.parser import build_parser
from jaxblock.cli.generators import GENERATORS
from tests.cli.conftest import BOOK, FIT, PAGE, ROOT, TERMS

COMMANDS = ["", "fit", "recover", "layout", "power", "scan", *(f"layout {name}" for name in GENERATORS)]
posix = pytest.mark.skipif(os.name != "posix", reason="needs named pipes, signals and a POSIX shell")


def start(*words, **streams):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, *words], env=environment, text=True, stderr=subprocess.PIPE, **streams)


def test_help_and_usage_errors_import_nothing_heavy():
    script = f"""
import sys
from jaxblock.cli import main
statuses = [main([*each.split(), "--help"]) for each in {COMMANDS}] + [main(["--version"]), main(["fit"])]
print(statuses[-3:], sorted({{"jax", "pandas", "numpy", "scipy"}} & set(sys.modules)))
"""
    assert start("-c", script, stdout=subprocess.PIPE).communicate()[0].splitlines()[-1] == "[0, 0, 2] []"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse_and_flags_that_are_documented(run, command):
    done = run(f"{command} --help")
    examples = re.findall(r"^  jaxblock (.*)", done.out.split("examples:")[1], re.MULTILINE)
    assert done.status == 0 and examples and done.out.isascii()
    for example in examples:
        check_together(build_parser().parse_args(shlex.split(example)))
    if command in ("fit", "recover", "power", "scan"):
        assert set(re.findall(r"--[a-z-]+", done.out)) <= set(re.findall(r"--[a-z-]+", PAGE))


def test_version(run):
    assert run("--version") == (0, f"jaxblock {jb.__version__}\n", "")


def test_flags_keep_up_with_the_library():
    assert arguments.METHODS == fitting.METHODS
    assert set(inspect.signature(jb.read_table).parameters) - set(arguments.READING) == {"path", "columns"}
    for name, generator in GENERATORS.items():
        expected = set(inspect.signature(getattr(jb.layouts, name)).parameters)
        expected -= {"formula", "parameters", "residual", "kinship", "pedigree"}  # the flags of a model
        assert {
            "factors" if name == "factorial" else "treatments",
            "seed",
            *generator.required,
            *generator.optional,
        } == expected


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("", 2, "COMMAND"),
        (f"{FIT} --method rem", 2, "invalid choice"),
        (f"{FIT} --hold residual", 2, "NAME=VALUE"),
        (f"{FIT} --hold residual=1 residual=2", 2, "two values"),
        (f"{FIT} --skip-rows 0", 2, "counted from 1"),
        (f"{FIT} --letters", 2, "without --means"),
        (f"{FIT} --table means", 2, "needs --means"),
        (f"{FIT} --response height", 2, "has a response"),
        (f"{BOOK} --sheet 2", 2, "without --treatments-from"),
        (f'fit trial.csv "{TERMS}"', 1, "--response"),
        (f'fit trial.csv "yield + height {TERMS}"', 1, "Name several with --response"),
        (f'fit . "yield {TERMS}"', 1, "Cannot read '.'"),
        (f"{FIT} --means gne", 1, "Did you mean 'gen'"),
        (f"{FIT} --means block", 1, "Use --blups 'block'"),
        (f"{FIT} --kinship gen gone.csv", 1, "gone.csv"),
        ("layout bib --treatments 16 --block-size 6 --replicates 3", 1, "cannot exist"),
        ("layout cyclic --treatments 7", 1, "--block-size, or --initial-blocks"),
    ],
)
def test_an_error_is_one_line(run, line, status, said):
    assert said in run(line).refusal(status)


def test_a_bug_has_a_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr("jaxblock.cli.analyses.fitted_quietly", lambda *_: 1 / 0)
    done = run(FIT)
    assert done.status == 1 and re.fullmatch(r"jaxblock: error: Unexpected ZeroDivisionError: .*\n", done.err)
    with pytest.raises(ZeroDivisionError):
        run(f"{FIT} --traceback")


def test_a_console_without_greek(run, monkeypatch):
    out, err = (io.TextIOWrapper(io.BytesIO(), "ascii") for _ in range(2))
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", out)
        patch.setattr("sys.stderr", err)
        assert run("layout complete-blocks --replicates 2 --treatments σ a\x1b[2Jb").status == 0
        assert run("layout complete-blocks --replicates 2 --treatments σ σ").status == 1
    assert rb"\u03c3" in out.buffer.getvalue() and rb"a\x1b[2Jb" in out.buffer.getvalue()
    assert rb"names \u03c3 more than once" in err.buffer.getvalue()


@posix
def test_a_closed_pipe_does_not_cost_the_file(trial):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("-m", "jaxblock", *BOOK.split(), "-o", "book.csv", stdout=writer)
    os.close(writer)
    assert re.fullmatch(r"jaxblock: error: .* pipe\n", process.communicate()[1])
    assert process.returncode == 141 and Path("book.csv").exists()


@posix
def test_ctrl_c(trial):
    os.mkfifo("slow.csv")
    line = "-m jaxblock layout bib --block-size 3 --treatments-from slow.csv gen"
    # Tests that run in the background ignore the signal, and a child would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(*line.split())
    signal.signal(signal.SIGINT, before)
    with open("slow.csv", "w"):  # returns once the command is reading
        process.send_signal(signal.SIGINT)
    assert (process.communicate()[1], process.returncode) == ("jaxblock: error: interrupted\n", 130)


@posix
def test_a_pipe_serves_every_trait(run):
    reader, writer = os.pipe()
    os.write(writer, Path("trial.csv").read_bytes())
    os.close(writer)
    piped = run(f'fit /dev/fd/{reader} "{TERMS}" --response yield height')
    os.close(reader)
    piped = piped._replace(out=piped.out.replace(f"File: {reader}", "File: trial.csv"))
    assert piped == run(f'fit trial.csv "{TERMS}" --response yield height') and piped.status == 0


@posix
def test_the_examples_of_the_manual(run):
    """A shell runs all but the command itself, which would compile anew in each process."""
    os.remove("trial.csv")
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
    for step in re.findall(r"[^\n]*<<'END'\n.*?\nEND\n|[^\n]+", script, re.DOTALL):
        if step.startswith("jaxblock "):
            line, _, target = step.removeprefix("jaxblock ").partition(" > ")
            done = run(line)
            assert (done.status, done.err) == (0, "") and done.out, step
            if target:
                Path(target).write_text(done.out)
        else:
            subprocess.run(step, shell=True, check=True, capture_output=True)
    (result,) = json.loads(Path("fit.json").read_text())["results"]
    assert all(f"`{key}`" in PAGE for key in (*result, *result["summary"], *result["tables"]))
    assert set(jb.read_table("book.xlsx")["treatment"]) == {"007", "NA", "=Ada"}
