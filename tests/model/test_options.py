"""A model's options are declared once, and every entry point takes all of them."""

import inspect
import re
import typing

import pytest

import jaxblock as jb
from jaxblock.analysis.each.fit_each import FitOptions
from jaxblock.cli import main
from jaxblock.model.options import OPTIONS, ModelOptions

pytestmark = pytest.mark.quick
TRIAL = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
ENTRY_POINTS = [jb.fit, jb.Design.from_formula, jb.study]


def test_each_option_has_a_type():
    assert OPTIONS.keys() == ModelOptions.__annotations__.keys()


@pytest.mark.parametrize("function", ENTRY_POINTS, ids=lambda function: function.__name__)
def test_an_entry_point_shows_and_describes_each_option(function):
    assert OPTIONS.keys() <= inspect.signature(function).parameters.keys()
    assert [name for name in OPTIONS if not re.search(rf"^{name}$", inspect.getdoc(function), re.M)] == []


def test_fit_each_takes_all_that_fit_does():
    own = {"formula", "data", "progress"}
    assert FitOptions.__annotations__.keys() == inspect.signature(jb.fit).parameters.keys() - own >= OPTIONS.keys()


def test_the_command_has_a_flag_for_each_option(capsys):
    assert main(["fit", "--help"]) == 0
    flags = re.findall(r"--([\w-]+)", capsys.readouterr().out)
    assert OPTIONS.keys() <= set(flags)


def test_a_misspelt_option_is_a_type_error_that_names_the_right_one():
    for call in (jb.fit, jb.Design.from_formula):
        with pytest.raises(TypeError, match="Did you mean 'kinship'"):
            call("y ~ gen + (1 | block)", TRIAL, kinships={})


def public_functions():
    found = [getattr(jb, name) for name in dir(jb)]
    found += [getattr(each, name) for each in found if inspect.ismodule(each) for name in each.__all__]
    for owner in filter(inspect.isclass, list(found)):
        found += [getattr(owner, name) for name in vars(owner) if not name.startswith("_")]
    found = [getattr(each, "fget", getattr(each, "__func__", each)) for each in found]
    return [each for each in found if inspect.isfunction(each)]


def test_no_public_function_takes_or_returns_just_any():
    functions = public_functions()
    untyped = [
        (function.__qualname__, name)
        for function in functions
        for name, annotation in function.__annotations__.items()
        # The plots' `Axes` is `Any` at run time alone, since matplotlib is optional.
        if annotation is typing.Any and name != "ax" and not (name == "return" and "ax" in function.__annotations__)
    ]
    assert len(functions) > 100 and untyped == []
