"""The public interface as plain data: names, arguments, attributes and command-line flags."""

import argparse
import inspect

import jaxblock as jb
from jaxblock.cli.flags.parser import build_parser

# Users receive these classes and never construct them, so their constructors are no part of the promise.
RESULTS = {"BatchResult", "Design", "Fit", "Fits", "Recovery", "Study", "Solution", "Status", "Evaluation"}
RESULTS |= {"DesignClass", "Diagnosis", "Lattice", "ShahVerdict", "Components"}
# A Design is opaque: the manual documents these of its members alone.
OF_DESIGN = {"from_formula", "from_codes", "parameter_names", "coefficient_names", "algebra"}


def arguments(function):
    """For each argument in order: its name, how it may be passed, and its default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    names = {*dir(cls), *getattr(cls, "__annotations__", ())}
    inherited = {name for base in cls.__mro__ if not base.__module__.startswith("jaxblock") for name in dir(base)}
    names = {name for name in names - inherited if not name.startswith("_")}
    return sorted(names & OF_DESIGN if cls is jb.Design else names)


def library():
    """Arguments by dotted name. None stands for an attribute, which has none."""
    found = {}
    packages = {"": jb} | {f"{name}.": getattr(jb, name) for name in ("classical", "layouts", "plots", "series")}
    for prefix, package in packages.items():
        for name in package.__all__:
            value = getattr(package, name)
            is_class = inspect.isclass(value)
            constructed = is_class and name not in RESULTS and not issubclass(value, Exception)
            found[prefix + name] = arguments(value) if inspect.isfunction(value) or constructed else None
            for member in members(value) if is_class else ():
                attribute = getattr(value, member, None)
                is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
                found[f"{prefix}{name}.{member}"] = arguments(attribute) if is_method else None
    return found


def flags(parser=None, command="jaxblock"):
    """By command and flag: the option that it sets, its number of values, its choices, and whether it is required."""
    found = {}
    for action in (parser or build_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags(child, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            choices = None if action.choices is None else list(action.choices)
            found[f"{command} {flag}"] = [action.dest, action.nargs, choices, action.required]
    return found
