"""Options from flags and YAML files. Each group of options is a dataclass, whose docstring is its help."""

import argparse
import re
import typing
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import yaml

from mmimo_torch.base import checks
from mmimo_torch.base.storage import CONFIG_VERSION, check_version
from mmimo_torch.commands.configs import (
    TYPOGRAPHY,
    beside,
    config_lines,
    found_config,
    names_function,
    refuse_functions,
    shipped,
)
from mmimo_torch.commands.groups import Values, helps_of
from mmimo_torch.link.combiners.combiner import OUR_NAMES

_PATHS = ("network", "policy", "weights", "target_se", "user_limits", "baseline", "rules")
_KEYWORDS = (
    "objective",
    "combiner",
    "control",
    "layout",
    "train_on",
    "method",
    "precision",
    "device",
    "pilot_allocation",
    "direction",
    "slot",
)
# These say how a job runs, or how its file is read, and not which problem it solves.
_NEVER_SWEPT = ("device", "devices", "num_nodes", "checkpoint_seconds", "chunk_size", "memory_gb", "max_iterations")
_ALSO_SWEPT = (
    "scrambled",
    "delay_profile",
    "bound",
    "target_se",
    "correlated",
    "distinct_pilots",
    "lsfd",
    "held_power",
    "k_factor",
)
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():  # As in 1e4.
            raise
        return int(float(text))


_KINDS: dict[type, tuple[Callable[[str], Any], str]] = {
    int: (_whole, "a whole number"),
    float: (float, "a number"),
    bool: (lambda text: _TRUTH[text.lower()], "true or false"),
    str: (str, "text"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.splitlines()[0]}. See --help.")


class Options:
    """The options of one command. Flags win over files, and later files over earlier ones.

    With `sweeps`, each number or choice that states the problem also takes several values, and is then a list.
    """

    def __init__(
        self, command: str, description: str, groups: Sequence[type], narrower: dict[str, str | None], sweeps: bool
    ) -> None:
        self.command, self.sweeps = command, sweeps
        self.versions: dict[Path, int] = {}  # Of the configs that were read
        self.parser = _Parser(
            prog=f"mmimo {command}",
            usage="%(prog)s [--config FILE] [--OPTION VALUE ...]",
            description=description,
            allow_abbrev=False,
        )
        self.parser.add_argument(
            "--config",
            nargs="+",
            action="extend",
            metavar="FILE",
            help=f"YAML files of these options, or ours: {', '.join(shipped(command)) or 'none'}.",
        )
        self.kinds: dict[str, tuple[type, bool]] = {}
        for group in groups:
            section = self.parser.add_argument_group((group.__doc__ or "").strip().split(".")[0])
            helps, hints = helps_of(group), typing.get_type_hints(group)
            for field in fields(group):
                if field.name not in self.kinds:
                    self._add(
                        section,
                        field.name,
                        hints[field.name],
                        narrower.get(field.name, helps[field.name]),
                        field.default,
                    )

    def _add(self, section: Any, name: str, hint: Any, text: str | None, default: Any) -> None:
        hint = typing.get_args(hint)[0] if type(None) in typing.get_args(hint) else hint
        many = typing.get_origin(hint) in (list, Sequence)
        self.kinds[name] = (kind := typing.get_args(hint)[0] if many else hint), many
        offered, text = (
            text is not None,
            " ".join((text or "").split())
            .replace("%", "%%")
            .replace("{combiners}", ", ".join(OUR_NAMES) + ", or module:name for your own"),
        )
        if default is not None and default is not False:
            text += f" Default: {' '.join(map(str, default)) if many else default}."
        count: dict[str, Any] = {"nargs": "?", "const": "true"} if kind is bool else {}
        if many:
            count = {"nargs": "+", "action": "extend"}
        elif self.can_sweep(name):
            count = {"nargs": "*" if kind is bool else "+"}
        metavar = {int: "N", float: "X", bool: "true|false", str: "TEXT"}[kind]
        section.add_argument(
            f"--{name}",
            metavar=metavar,
            help=text if offered else argparse.SUPPRESS,
            default=argparse.SUPPRESS,
            **count,
        )

    def can_sweep(self, name: str) -> bool:
        kind, many = self.kinds[name]
        states_problem = kind in (int, float) or name in (*_KEYWORDS, *_ALSO_SWEPT)
        return self.sweeps and states_problem and name not in _NEVER_SWEPT and not many

    def swept(self, values: Values) -> dict[str, list[Any]]:
        """The options that usually take one value, and were given several."""
        return {name: given for name, given in values.items() if isinstance(given, list) and self.can_sweep(name)}

    def parse(self, arguments: Sequence[str]) -> Values:
        """The options that were given, and no defaults."""
        flags = []
        for argument in arguments:
            name, equals, value = argument.partition("=")
            if name.startswith("--") and name not in ("--help", "--config"):
                argument = f"--{self._known(name[2:])}{equals}{value}"
            # argparse would take -1e1 for a flag.
            flags.append(f" {argument}" if re.match(r"-\.?\d", argument) else argument)
        given = vars(self.parser.parse_args(flags))
        values: Values = {}
        for path in given["config"] or ():
            values |= self.read(found_config(path, self.command))
        typed = {
            name: self._convert(name, "true" if text == [] else text)
            for name, text in given.items()
            if name in self.kinds
        }
        refuse_functions(values, typed)
        return values | typed

    def read(self, path: Path) -> Values:
        try:
            values = {}
            for key, text in config_lines(path):
                if key == "format_version":
                    check_version("The file", version := int(text) if str(text).isdecimal() else text, CONFIG_VERSION)
                    self.versions[path] = version
                elif (name := self._known(key)) in values:
                    raise ValueError(f"{name} is given twice.")
                else:
                    values[name] = self._convert(name, text)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return values | _paths(values, lambda text: beside(path, text))

    def dump(self, version: int, *groups: Any) -> str:
        """A config file that runs the same job again."""
        values = {key: value for group in groups for key, value in _values(group).items() if value is not None}
        values = {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}
        values |= _paths(values, lambda text: str(Path(text).resolve()) if Path(text).exists() else text)
        text = yaml.safe_dump(values | {"format_version": version}, sort_keys=False, allow_unicode=True)
        return f"# mmimo {self.command} --config config.yaml\n{text}"

    def _known(self, key: str) -> str:
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name not in self.kinds:
            raise ValueError(f"There is no option {key[:60]!r}.{checks.suggestion(name, self.kinds) or ' See --help.'}")
        return name

    def _convert(self, name: str, given: str | list[str]) -> Any:
        kind, many = self.kinds[name]
        convert, wanted = _KINDS[kind]
        if isinstance(given, list) and not many:
            if not self.can_sweep(name):
                raise ValueError(f"{name} takes one value, got a list.")
            each = list(dict.fromkeys(self._convert(name, text) for text in given))
            if not each or len(each) > 1 and None in each:
                raise ValueError(f"{name} needs a value in each place of its list.")
            return each if len(each) > 1 else each[0]
        texts = [text.strip() for text in ([given] if isinstance(given, str) else given)]
        if name in _KEYWORDS:
            texts = [text if names_function(text) else unicodedata.normalize("NFKC", text).lower() for text in texts]
        if len(texts) < 2 and "".join(texts).lower() in ("null", "~", ""):
            return None
        if many and name not in ("ignore_columns", "baseline", "rules") and not any(map(names_function, texts)):
            separators = r"[\s\[\]]+|,(?!\d)" if kind is float else r"[\s\[\],]+"  # 2,5 could be one number.
            texts = [word for text in texts for word in re.split(separators, text) if word]
        values = []
        for text in texts:
            try:
                values.append(
                    convert(text if kind is str else unicodedata.normalize("NFKC", text).translate(TYPOGRAPHY))
                )
            except (ValueError, KeyError):
                raise ValueError(f"{name} must be {wanted}, got {text[:60]!r}.") from None
        if name == "k_factor":  # A number, or the name of a rule
            values = [text.lower() if text.lower() == "3gpp" else _number(name, text) for text in values]
        if not values:
            raise ValueError(f"{name} needs at least one value.")
        return values if many else values[0]


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number or 3gpp, got {text[:60]!r}.") from None


def _values(group: Any) -> Values:
    return group if isinstance(group, dict) else vars(group)


def _paths(values: Values, change: Callable[[str], str]) -> Values:
    given = {name: values[name] for name in _PATHS if values.get(name)}
    return {
        name: change(value) if isinstance(value, str) else list(map(change, value)) for name, value in given.items()
    }
