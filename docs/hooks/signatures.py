"""Shows what Equinox makes at run time: a module's constructor, and an enumeration's messages."""

import dataclasses
import inspect

import equinox as eqx
import griffe


class Equinox(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if not cls.path.startswith("dsmc.") or cls.name.startswith(("_", "Abstract")):
            return
        made = griffe.dynamic_import(cls.path)
        if issubclass(made, eqx.Enumeration):
            for name, member in cls.members.items():
                member.docstring = griffe.Docstring(made[getattr(made, name)] or "No failure.")
                member.value = None
        elif issubclass(made, eqx.Module) and "__init__" not in cls.members:
            cls.set_member("__init__", constructor(made))


def constructor(made):
    fields = {field.name: field for field in dataclasses.fields(made)}
    parameters = griffe.Parameters()
    for name, parameter in inspect.signature(made.__init__).parameters.items():
        default = parameter.default
        if name in fields and fields[name].default_factory is not dataclasses.MISSING:
            default = fields[name].default_factory()
        shown = None if default is parameter.empty else repr(default)
        kind = griffe.ParameterKind[parameter.kind.name.lower()]
        parameters.add(griffe.Parameter(name, kind=kind, default=shown))
    return griffe.Function("__init__", parameters=parameters)
