"""The public signatures and flags as plain data. `python -m tests.public_names` prints those of a release."""

import dataclasses
import inspect
import json

import mmimo_torch as mm
from mmimo_torch import ofdm, training
from mmimo_torch.commands.options import _COMMANDS, options_of
from mmimo_torch.power.allocation import Allocation
from mmimo_torch.power.result import PowerResult


def signature(function):
    """For each argument: its name, its kind, and its default if it has one."""
    arguments = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, *[repr(one.default)] * (one.default is not one.empty)] for one in arguments]


def members(kind):
    """Our own public ones, and not those of torch or Lightning."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mmimo_torch")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in names if name == "__init__" or not name.startswith("_")):
        value = getattr(kind, name, None)
        yield name, signature(value) if inspect.isfunction(value) or inspect.ismethod(value) else None


def public_names():
    things = {name: getattr(module, name) for module in (mm, training) for name in module.__all__ if name != "ofdm"}
    things |= {f"ofdm.{name}": getattr(ofdm, name) for name in ofdm.__all__}
    found = {}
    for name, thing in (things | {"PowerResult": PowerResult, "Allocation": Allocation}).items():
        found[name] = None if inspect.isclass(thing) else signature(thing)
        found |= {f"{name}.{key}": value for key, value in members(thing)} if inspect.isclass(thing) else {}
    for command, (_, groups) in _COMMANDS.items():
        defaults = {field.name: repr(field.default) for group in groups[::-1] for field in dataclasses.fields(group)}
        for action in options_of(command).parser._actions:
            found |= {f"mmimo {command} {flag}": defaults.get(action.dest) for flag in action.option_strings}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items())
    print("{\n" + ",\n".join(lines) + "\n}")
