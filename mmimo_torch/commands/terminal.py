"""The process around a command: its signals, its environment, and terminals that lack Greek letters."""

import codecs
import gc
import importlib
import importlib.util
import io
import os
import shlex
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

_SPELT = {"β": "beta", "τ": "tau", "σ": "sigma", "ρ": "rho", "−": "-", "≤": "<=", "±": "+/-", "×": "x", "·": "*"}
_SPELT |= {"²": "^2", "√": "sqrt", "∞": "inf"}
_resume: list[str] = []
at_exit = ExitStack()  # What a command undoes when it ends, however it ends


class Terminated(BaseException):
    """SIGTERM. Raised where the work stands, since one step can take minutes."""


def resume_with(command: str) -> None:
    _resume[:] = [command]


def stopped(cause: str) -> str:
    return f"mmimo: {cause}." + "".join(f" To go on from the last checkpoint: {command}" for command in _resume)


@contextmanager
def own_process() -> Iterator[None]:
    """Set the process up for a command, and put it back afterwards."""
    codecs.register_error("mmimo", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mmimo")
    environment, hook, numbers = dict(os.environ), threading.excepthook, (signal.SIGTERM, signal.SIGINT)
    handlers = {n: signal.getsignal(n) for n in numbers if threading.current_thread() is threading.main_thread()}
    if handlers:
        signal.signal(signal.SIGTERM, _terminate)
    # TensorBoard's writer thread prints a full disk as a traceback, and then raises it here as well.
    threading.excepthook = lambda event: None if isinstance(event.exc_value, OSError) else hook(event)
    _resume.clear()
    _make_restartable()
    try:
        with at_exit:
            yield
    finally:
        threading.excepthook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
        os.environ.update(environment)


def load_for_work(name: str) -> ModuleType:
    """Import a command, with the garbage collector out of the way."""
    if name not in sys.modules and gc.isenabled():
        # Lightning and matplotlib make many lasting objects, which each collection and the exit would walk.
        gc.disable()
        try:
            importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return importlib.import_module(name)


def command_line(words: Sequence[str]) -> str:
    """Quoted for this system's shell."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _make_restartable() -> None:
    """Lightning starts the other ranks by the name of the main module, and mmimo.exe has no usable one."""
    main = sys.modules["__main__"]
    if getattr(main.__spec__, "name", None) == "__main__":
        main.__spec__ = importlib.util.find_spec("mmimo_torch.cli")


def _terminate(*_: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # SLURM and the first rank may both send one.
    raise Terminated


def _spell(error: Any) -> tuple[str, int]:
    letters = error.object[error.start : error.end]
    return "".join(_SPELT.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end
