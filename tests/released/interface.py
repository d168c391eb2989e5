"""The public interface as plain data. Run it at a release to pin that release:

python -m tests.released.interface > tests/released/interface-VERSION.json
"""

import dataclasses
import enum
import inspect
import json
import typing
from types import ModuleType

import typer.main

import jaxsplines
from jaxsplines.cli._app import app


def parameters(function):
    """Each parameter as `name` or `name=default`; those that may go by position are apart."""
    described = {"positional": [], "keyword": []}
    for parameter in inspect.signature(function).parameters.values():
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        group = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else "positional"
        described[group].append(stars + parameter.name + default)
    return described


def describe_class(path, cls):
    if issubclass(cls, enum.Enum):
        yield from ((f"{path}.{member.name}", {"value": member.value}) for member in cls)
    elif issubclass(cls, BaseException):
        yield path, {"bases": [base.__name__ for base in cls.__mro__[1:]]}
    elif dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls)]
        yield path, {"fields": fields, **parameters(cls.__init__)}
    else:
        yield path, parameters(cls)
    for name, member in vars(cls).items():
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, property):
            yield f"{path}.{name}", {}
        elif inspect.isroutine(method := getattr(cls, name, None)):
            yield f"{path}.{name}", parameters(method)


def describe_module(module):
    for name in module.__all__:
        path, value = f"{module.__name__}.{name}", getattr(module, name)
        if isinstance(value, ModuleType):
            yield from describe_module(value)
        elif inspect.isclass(value):
            yield from describe_class(path, value)
        elif callable(value):
            yield path, parameters(value)
        else:
            yield path, {"value": repr(value)}


def enum_values(annotation):
    if isinstance(annotation, enum.EnumType):
        yield from (member.value for member in annotation)
    for part in typing.get_args(annotation):
        yield from enum_values(part)


def describe_commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        path = f"jaxsplines {name}".strip()
        described = {"positional": [], "keyword": []}
        for option in command.params:
            default = "" if option.required else f"={option.default}"
            if option.param_type_name == "argument":
                described["positional"].append(option.name + default)
                continue
            flags = [*option.opts, *option.secondary_opts]
            described["keyword"] += [flag + default for flag in flags]
            if choices := list(enum_values(typing.get_type_hints(command.callback)[option.name])):
                yield f"{path} {flags[0]}", {"choices": choices}
        yield path, described


def describe():
    return dict([*describe_module(jaxsplines), *describe_commands()])


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
