"""Every public function and method has a docstring in SciPy's manner, whose example runs and prints what it shows."""

import doctest
import inspect
import re

import pytest

import jaxblock as jb
from jaxblock.model.options import OPTIONS


def public():
    for module in (jb, jb.layouts, jb.classical, jb.plots, jb.series):
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.isclass(member):
                yield from [(f"{module.__name__}.{name}", member)] * callable(member)
                continue
            yield from [(name, member)] * (">>>" in member.__doc__)
            for key, method in inspect.getmembers(member, inspect.isroutine):
                # A design inherits the internal methods of the model, which the reference does not list.
                own = callable(method) and (getattr(method, "__module__", None) or "").startswith("jaxblock")
                if own and not key.startswith("_") and not method.__qualname__.startswith("MixedModel"):
                    yield f"{name}.{key}", method


PUBLIC = dict(public())
NEVER_RAISE = {"BatchResult.to_frame", "Recovery.tables", "Parameter", "Structure"}
RETURN_NOTHING = {"jaxblock.enable_cache", "Study.save"}


def test_the_sections_name_every_argument():
    assert {"jaxblock.fit", "Fit.means", "jaxblock.layouts.alpha"} <= PUBLIC.keys()
    for name, member in PUBLIC.items():
        parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(member), flags=re.MULTILINE)
        sections = dict(zip(parts[1::2], parts[2::2], strict=True))
        arguments = [each for each in inspect.signature(member).parameters if each != "self"]
        described = re.findall(r"^\**(\w+)$", sections.get("Parameters", ""), re.MULTILINE)
        if OPTIONS.keys() <= set(arguments):  # a model's options are described together, wherever they stand
            described, arguments = sorted(described), sorted(arguments)
        assert described == arguments, name
        assert "Returns" in sections or inspect.isclass(member) or name in RETURN_NOTHING, name
        assert "Raises" in sections or name in NEVER_RAISE, name
        assert ">>>" in sections["Examples"], name


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxblock.runtime.cache._chosen", {})
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert outcome.attempted and not outcome.failed
