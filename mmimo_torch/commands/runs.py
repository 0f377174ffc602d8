"""The folder of a run: new, writable and never an earlier run's, or else an interrupted one to resume."""

import copy
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
import yaml

from mmimo_torch.base import checks
from mmimo_torch.base.storage import CONFIG_VERSION, write_text
from mmimo_torch.commands import terminal
from mmimo_torch.commands.cluster import is_first_process, join_cluster, say, warn
from mmimo_torch.commands.configs import code_flags, refuse_functions
from mmimo_torch.commands.folders import CONFIG, RESULTS, claimed, locked
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.parsing import Options
from mmimo_torch.files.remarks import Remarks

_PATH_LOSS = ("pathloss_exponent", "gain_at_1m_db")  # Older configs of the cell-free layout do not list its defaults.


@dataclass(frozen=True, kw_only=True)
class Output:
    """Output and hardware.

    Args:
        out: a new or empty folder; by default a dated one under runs/.
        device: cpu or cuda; by default CUDA where there is one.
        quiet: show no progress bar.
    """

    out: str | None = None
    device: str | None = None
    quiet: bool = False

    def accelerator(self) -> str:
        # MPS is not offered: it has no float64, and its complex solves are unreliable.
        if self.device is None:
            if torch.cuda.is_available() and (cause := _unsupported_card()):
                warn(f"{cause} This run uses the CPU.")
                return "cpu"
            return "cuda" if torch.cuda.is_available() else "cpu"
        if checks.check_choice("device", self.device, ("cpu", "cuda")) == "cuda" and not torch.cuda.is_available():
            raise ValueError("device is cuda, but torch finds no CUDA device. Use cpu, or see docs/torch.md.")
        if self.device == "cuda" and (cause := _unsupported_card()):
            raise ValueError(cause)
        return self.device


@dataclass(frozen=True, kw_only=True)
class Processes:
    """Long runs.

    Args:
        resume: the folder of an interrupted run. Only the options of this group and of the output may then change.
        devices: GPUs or CPU processes on each node. More than one in all uses DDP.
        num_nodes: machines.
        checkpoint_seconds: between two checkpoints.
    """

    resume: str | None = None
    devices: int = 1
    num_nodes: int = 1
    checkpoint_seconds: float = 10.0

    def __post_init__(self) -> None:
        checks.check_count("devices", self.devices, 256)
        checks.check_count("num_nodes", self.num_nodes, 4096)
        checks.check_number("checkpoint_seconds", self.checkpoint_seconds, 0)


@contextmanager
def gathered(remarks: Remarks) -> Iterator[None]:
    """Turn the library's warnings into remarks, to be told once the run starts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    remarks.warnings += [
        str(warning.message)
        for warning in caught
        if warning.category is UserWarning or "The baseline" in str(warning.message)
    ]


def tell(remarks: Remarks) -> None:
    for note in remarks.notes:
        say(f"note: {note}")
    for warning in remarks.warnings:
        warn(warning)


class Run:
    """The options in force, and where the results go. Nothing is written before `start`."""

    def __init__(self, options: Options, given: Values, free: tuple[str, ...] = ()) -> None:
        self.options, self.values = options, given
        self.output, self.processes = build(Output, given), build(Processes, given)
        self.device = self.output.accelerator()
        if self.device == "cuda" and self.processes.devices > torch.cuda.device_count():
            raise ValueError(f"devices is {self.processes.devices}, and there are {torch.cuda.device_count()} GPUs.")
        for warning in join_cluster(self.processes.devices, self.processes.num_nodes):
            warn(warning)
        self._free = {*free, *vars(self.output), *vars(self.processes)}
        self._saved: Values | None = None
        self.version = CONFIG_VERSION
        self.folder = Path(self.output.out or Path("runs", f"{options.command}-{time.strftime('%Y%m%d-%H%M%S')}"))
        if self.processes.resume is not None:
            self._saved = self._interrupted(Path(self.processes.resume))
            refuse_functions(self._saved, given)
            self.values = self._saved | given
        self.whole = self  # The run that --resume names

    def _interrupted(self, path: Path) -> Values:
        self.folder = path.parent if path.is_file() else path
        config = self.folder / CONFIG
        if not config.is_file() or f"mmimo {self.options.command} " not in config.read_text("utf-8", "replace"):
            raise ValueError(f"resume needs the folder of a {self.options.command} run, and {path} is none.")
        if (self.folder / RESULTS).exists():
            raise ValueError(f"The run in {self.folder} is finished. To run it anew, use --config {config}.")
        if self.output.out is not None and Path(self.output.out).resolve() != self.folder.resolve():
            raise ValueError("A resumed run goes on in its own folder. Leave out --out.")
        if is_first_process() and not locked(self.folder):
            raise ValueError(f"The run in {self.folder} is still alive. Wait for it, or stop it before you resume it.")
        saved = self.options.read(config)
        self.version = self.options.versions.get(config, 1)
        return saved

    def start(self, *groups: Any) -> None:
        """Claim the folder and write the resolved options, which also proves that it can be written."""
        config = self.options.dump(self.version, *groups)
        self.settings: Values = yaml.safe_load(config)
        del self.settings["format_version"]
        if self._saved is not None:
            # An option that the stored run did not know of was at its default.
            items = (item for group in groups if not isinstance(group, dict) for item in fields(group))
            defaults = {item.name: item.default for item in items if item.name not in self._saved}
            known = {
                name: value for name, value in self.settings.items() if name not in defaults or value != defaults[name]
            }
            known = {
                name: value
                for name, value in known.items()
                if name in self._saved or name in self.values or name not in _PATH_LOSS
            }
            self._check_unchanged(known, self._saved)
        if is_first_process():
            if self.whole is not self:
                self.folder.mkdir(exist_ok=True)
            elif self._saved is None:
                self.folder = claimed(self.folder, or_next=self.output.out is None)
            write_text(self.folder / CONFIG, config)
        if "resume" in self.options.kinds and is_first_process():
            again = [word for name, words in code_flags(self.whole.values).items() for word in (f"--{name}", *words)]
            terminal.resume_with(
                terminal.command_line(["mmimo", self.options.command, "--resume", str(self.whole.folder), *again])
            )

    @property
    def own_folder(self) -> Path | None:
        """The folder, if it may hold this run's earlier work. That of a new run may still be another run's."""
        return self.folder if self.processes.resume is not None else None

    def problem_values(self) -> Values:
        """The options that were given, less those of the output and the processes."""
        own = (*vars(self.output), *vars(self.processes))
        return {name: value for name, value in self.values.items() if name not in own}

    def point(self, name: str, values: Values) -> "Run":
        """A run of its own inside this one, which goes on from any checkpoint that it has."""
        other = copy.copy(self)
        other.folder, other.values, other._saved = self.folder / name, values, None
        return other

    def _check_unchanged(self, now: Values, saved: Values) -> None:
        for name in sorted((now.keys() | saved.keys()) - self._free):
            if _as_list(now.get(name)) != _as_list(saved.get(name)):
                new, old = (" ".join(map(str, _as_list(values.get(name)))) for values in (now, saved))
                raise ValueError(
                    f"{name} is {new}, but the interrupted run has {old}. Leave it out, or start a new run."
                )

    def fit_arguments(self) -> dict[str, Any]:
        settings = {name: value for name, value in vars(self.processes).items() if name != "resume"}
        return settings | {"device": self.device, "quiet": self.output.quiet}

    def farewell(self, tensorboard: bool = True) -> None:
        say(f"\nResults are in {self.folder}")
        if tensorboard:
            # The environment need not be active, as under `make run`.
            beside = Path(sys.executable).with_name("tensorboard.exe" if sys.platform == "win32" else "tensorboard")
            program = os.path.relpath(beside) if beside.exists() and beside.is_relative_to(Path.cwd()) else beside
            command = [str(program) if beside.exists() else "tensorboard", "--logdir", str(self.folder / "tensorboard")]
            say(f"Open them with: {terminal.command_line(command)}")


def _unsupported_card() -> str | None:
    """A card runs the code of its own generation, and can compile that of an earlier one."""
    built = [match for name in torch.cuda.get_arch_list() if (match := re.match(r"(sm|compute)_(\d+)", name))]
    if not built:  # AMD's builds name none.
        return None
    major, minor = torch.cuda.get_device_capability()
    if any(int(one[2]) <= 10 * major + minor and (one[1] == "compute" or int(one[2]) // 10 == major) for one in built):
        return None
    return (
        f"This torch has no code for the GPU, whose compute capability is {major}.{minor}. docs/torch.md says which "
        "torch to install."
    )


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
