"""What the command line names of the user's own: a combiner, and rules as functions or as files of powers."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mmimo_torch.base import checks
from mmimo_torch.commands.configs import names_function
from mmimo_torch.files.arrays import read_mat, read_npy, read_npz
from mmimo_torch.files.contents import whole_numbers
from mmimo_torch.link.combiners.combiner import OUR_NAMES

_NAMES = (("pilot_power", "payload_power"), ("p", "tau"))


def own_rules(option: str, given: Sequence[str], downlink: bool) -> dict[str, Any]:
    """By name. Of a file, the option `baseline` takes the powers alone."""
    rules = {}
    for text in given:
        if names_function(text):
            name, rule = text.rpartition(":")[2], _imported(option, text)
        else:
            name, rule = Path(text).stem, _allocation(option, Path(text), downlink)
        rules[text if name in rules else name] = rule
    return rules


def combiner_of(text: str) -> Any:
    """One of our names, or what module:name stands for."""
    return _imported("combiner", text) if names_function(text) else checks.check_choice("combiner", text, OUR_NAMES)


def _imported(option: str, text: str) -> Any:
    place, _, name = text.rpartition(":")
    folder = Path(place).resolve().parent if place.endswith(".py") else Path.cwd()
    sys.path.insert(0, str(folder))
    try:
        module = importlib.import_module(Path(place).stem if place.endswith(".py") else place)
    except ModuleNotFoundError as error:
        raise ValueError(f"{option} {text}: {error}. It is looked for in {folder}, and among the packages.") from None
    if not callable(rule := getattr(module, name, None)):
        raise ValueError(
            f"{option} {text}: the module has no class or function {name}.{checks.suggestion(name, vars(module))}"
        )
    return rule


def _allocation(option: str, path: Path, downlink: bool) -> Any:
    if path.suffix.lower() not in (".npy", ".npz", ".mat"):
        raise ValueError(f"{option} must be module:function, or a .npy, .npz or .mat file of powers, got {path}.")
    wanted = {name for names in _NAMES for name in names} | {"pilots", "pilotIndex"}
    try:
        arrays = (
            read_npy(path)
            if path.suffix.lower() == ".npy"
            else (read_npz if path.suffix.lower() == ".npz" else read_mat)(path, wanted)
        )
        for p, tau in ([arrays.find(name) for name in names] for names in _NAMES):
            if tau and (p or downlink):
                pilots = arrays.find("pilots") or arrays.find("pilotIndex") if option == "rules" else None
                numbers = (
                    None if not pilots else whole_numbers(pilots, arrays.get(pilots)) - (pilots.lower() != "pilots")
                )
                return None if downlink or not p else arrays.get(p), arrays.get(tau), numbers
        if len(arrays.shapes) != 1:
            raise ValueError(f"It must hold pilot_power and payload_power, or one array, and has {arrays.describe()}.")
        return arrays.get(*arrays.shapes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
