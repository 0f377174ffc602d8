"""Config files: where they are found, how they are read, and what they may not do."""

import re
from pathlib import Path, PureWindowsPath
from typing import Any

import yaml

from mmimo_torch.commands.cluster import warn
from mmimo_torch.commands.groups import Values
from mmimo_torch.commands.terminal import command_line
from mmimo_torch.files.grid import read_text
from mmimo_torch.files.remarks import Remarks

_MAX_CONFIG_BYTES = 2**20
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "‘": "'", "’": "'", "\xa0": " "})
_PACKAGE = Path(__file__).resolve().parent.parent
# In a clone they lie beside the package.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped(command: str) -> list[str]:
    return [path.stem for path in sorted(_SHIPPED.glob("*.yaml")) if f"# mmimo {command} " in path.read_text("utf-8")]


def found_config(text: str, command: str) -> Path:
    """A file, or else one of ours by its name."""
    path = Path(text)
    if path.is_file():
        return path
    if (
        str(path.parent) in (".", "configs")
        and (ours := _SHIPPED / f"{path.name.removesuffix('.yaml')}.yaml").is_file()
    ):
        return ours
    raise FileNotFoundError(
        f"There is no config file {path}. Ours for {command} are: {', '.join(shipped(command)) or 'none'}."
    )


def beside(config: Path, text: str) -> str:
    """A path in a config is looked for beside it first. So is a file that is gone from where it was."""
    for path in (config.parent / text, *([] if Path(text).exists() else [config.parent / PureWindowsPath(text).name])):
        if path.is_file():
            return str(path)
    return text


def names_function(text: str) -> bool:
    return re.fullmatch(r".+:\w+", text) is not None


def code_flags(values: Values) -> dict[str, list[str]]:
    """The options that name code, with their words."""
    words = {name: values.get(name) or [] for name in ("rules", "baseline", "combiner")}
    words = {name: [given] if isinstance(given, str) else list(given) for name, given in words.items()}
    return {name: given for name, given in words.items() if any(map(names_function, given))}


def refuse_functions(stored: Values, typed: Values) -> None:
    """A config may come from someone else, so it must not run code unasked."""
    if missing := {name: words for name, words in code_flags(stored).items() if name not in typed}:
        raise ValueError(
            f"The config's {' and '.join(missing)} names code, and only the command line may run code. If you trust "
            f"it, add {' '.join(f'--{name} {command_line(words)}' for name, words in missing.items())}"
        )


def config_lines(path: Path) -> list[tuple[str, Any]]:
    """Keys and values as text. YAML's own types would read 1e-3 as a word, and 010 as 8."""
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise ValueError("The file is over 1 MB, so it is no config.")
    remarks = Remarks()
    text = read_text(path, None, remarks).translate(TYPOGRAPHY | {ord("–"): "–", ord("’"): "’", ord("‘"): "‘"})
    try:
        root = yaml.compose(text.replace("\t", " "), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise ValueError(f"This is not valid YAML{where}: {getattr(error, 'problem', 'a stray character')}.") from None
    if root is None:
        warn(f"{path} sets no option, so the defaults hold.")
        return []
    if not isinstance(root, yaml.MappingNode):
        raise ValueError('A config holds lines of "option: value", with a space after the colon.')
    pairs = []
    for key, node in root.value:
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in (key, *items)):
            raise ValueError(f"Line {key.start_mark.line + 1} opens a section, and options have none. Unindent them.")
        if remarks.warnings and not all(item.value.isascii() for item in items):
            raise ValueError(f"Line {key.start_mark.line + 1} is in an unknown code page. Save the file as UTF-8.")
        pairs.append((key.value, node.value if items == [node] else [item.value for item in items]))
    return pairs
