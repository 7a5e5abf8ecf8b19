"""Lists a model's options in the reference. The source has `**options`, and the docstrings gain them on import."""

import inspect
import pkgutil
from typing import Any

import griffe


class ListModelOptions(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if not any(each.callable_path.endswith(".takes_model_options") for each in func.decorators):
            return
        function = pkgutil.resolve_name(func.path)
        del func.parameters["options"]
        for name, each in inspect.signature(function).parameters.items():
            if name not in func.parameters:
                shown = {"annotation": each.annotation, "default": repr(each.default)}
                func.parameters.add(griffe.Parameter(name, kind=griffe.ParameterKind.keyword_only, **shown))
        func.docstring.value = inspect.getdoc(function)
