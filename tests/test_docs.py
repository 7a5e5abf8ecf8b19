"""The manual's code and the examples run, and the manual's links lead somewhere."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from jaxblock.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
# A ```text block straight after a ```python block is part of what that block prints.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^```sh\njaxblock (.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
PRINTED_BY_EXAMPLES = {
    "quick_start": ["123.4", "1,000,000 fits"],
    "patterson_thompson": ["2.5185", "1.5718"],
    "learn_kinship": ["[0, 1, 2]"],
    "plot_influence": ["comes first: True"],
}


@pytest.fixture(autouse=True)
def _as_a_new_user(tmp_path, monkeypatch):
    import jax

    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    jax.config.update("jax_enable_x64", False)


def assert_shows(printed, shown):
    words = f" {' '.join(printed.split())} "  # a page may wrap a long line
    lines = [line for line in shown.splitlines() if line.strip(". ")]
    assert not [line for line in lines if f" {' '.join(line.split())} " not in words], printed


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page, capsys):
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        code = code.replace("1_000_000", "10_000")  # the quick start in .ci/run does the million
        exec(compile(code, page.name, "exec"), namespace)
        assert_shows(capsys.readouterr().out, shown)


@pytest.mark.parametrize("page", ["README.md", "docs/breeders.md"])
def test_the_breeders_commands_print_what_is_shown(page, capsys):
    commands = COMMAND.findall((ROOT / page).read_text("utf-8"))
    assert commands
    for command, shown in commands:
        assert main(shlex.split(command.replace("\\\n", ""))) == 0
        assert_shows(capsys.readouterr().out, shown)
    assert "The farthest reads 38.9" in Path("report.html").read_text("utf-8")


# .ci/run runs the first of these.
SLOW_SCRIPTS = ("quick_start", "spatial_layouts", "compare_estimators", "choose_layout", "pictures")
SCRIPTS = [
    pytest.param(each, id=each.name, marks=[pytest.mark.slow] * (each.stem in SLOW_SCRIPTS))
    for each in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_runs(script, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed or any(tmp_path.glob("*.png"))
    assert all(figure in printed for figure in PRINTED_BY_EXAMPLES.get(script.stem, []))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor
    assert page.name == "README.md" or str(page.relative_to(ROOT)) in PAGES[0].read_text("utf-8")


def test_the_gallery_shows_every_picture_beside_the_line_that_drew_it():
    import jaxblock as jb

    gallery = re.findall(
        r"^`(jb\.plots\.(\w+).*)`\n\n!\[.*\]\(images/(.*)\)", (ROOT / "docs/plots.md").read_text(), re.M
    )
    script = (ROOT / "examples/pictures.py").read_text("utf-8")
    assert sorted(name for _, name, _ in gallery) == sorted(jb.plots.__all__)
    assert [line for line, _, image in gallery if f'save({line}, "{image}"' not in script] == []
