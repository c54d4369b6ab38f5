"""Describes the Python interface in plain values, as the files `python*.json` hold releases'."""

import dataclasses
import inspect

import dsmc


def _arguments(function):
    """Each argument's name, kind, and default if that is a plain value."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        plain = isinstance(default, bool | int | float | str | tuple | None)
        shown = "required" if default is parameter.empty else repr(default) if plain else "optional"
        found.append(f"{name} {parameter.kind.name.lower()} {shown}")
    return found


def _ours(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("dsmc.")]


def _describe_class(cls):
    members = {name for base in _ours(cls) for name in vars(base)}
    members |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    members = sorted(name for name in members if name == "__call__" or not name.startswith("_"))
    methods = {name: getattr(cls, name, None) for name in ["__init__", *members]}
    methods = {name: x for name, x in methods.items() if inspect.isroutine(x) and callable(x)}
    return {
        "bases": [
            base.__name__
            for base in cls.__mro__[1:]
            if base.__name__ in dsmc.__all__ or base.__module__ == "builtins"
        ],
        "members": members,
        "abstract": sorted(getattr(cls, "__abstractmethods__", ())),
        "calls": {name: _arguments(x) for name, x in methods.items()},
    }


def describe_interface():
    found = {}
    for module in dsmc, dsmc.models, dsmc.plot:
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if value is dsmc.RESULTS:
                found[name] = {"members": list(value._name_to_item)}
            elif inspect.isclass(value):
                found[name] = _describe_class(value)
            elif callable(value):
                found[name] = {"calls": {"()": _arguments(value)}}
    return found
