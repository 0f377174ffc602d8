"""The `mmimo` command."""

import errno
import importlib
import sys
from collections.abc import Sequence

from mmimo_torch.base.checks import ConvergenceError, suggestion
from mmimo_torch.base.version import __version__
from mmimo_torch.commands import terminal

_COMMANDS = {
    "power-opt": "optimise pilot and payload powers, against channel inversion and other baselines",
    "compare": "score your own rules of power control against those baselines",
    "train-policy": "train a network that gives those powers in one pass",
    "evaluate": "sweep the SE over antennas, users, reuse, SNR and combiners",
    "reproduce": "draw the paper's figures, and check its claims",
    "learned-receiver": "train a receiver, and measure its BER beside the linear ones",
    "inspect": "show how a network file is understood",
    "check": "test this machine's GPU against the CPU, layer by layer",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 2 after one line that says what is wrong, or 128 + a signal."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        listing = "\n".join(f"  {name:<18}{text}" for name, text in _COMMANDS.items())
        usage = f"usage: mmimo COMMAND [options]\n\n{listing}\n\nFor a command's options: mmimo COMMAND --help"
        print(__version__ if command == "--version" else usage)
        return 0
    try:
        if command not in _COMMANDS:
            raise ValueError(f"There is no command {command!r}.{suggestion(command, _COMMANDS) or ' See --help.'}")
        with terminal.own_process():
            options = importlib.import_module("mmimo_torch.commands.options").parsed(command, rest)
            terminal.load_for_work(f"mmimo_torch.commands.{command.replace('-', '_')}").main(*options)
    except (KeyboardInterrupt, terminal.Terminated) as signal:
        interrupted = isinstance(signal, KeyboardInterrupt)
        print(f"\n{terminal.stopped('interrupted' if interrupted else 'stopped by SIGTERM')}", file=sys.stderr)
        return 130 if interrupted else 143
    except OSError as error:
        advice = " Free some space, and then use --resume." if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        where = f": {error.filename}" if error.filename else ""
        return _fail(f"{error.strerror}{where}.{advice}" if error.strerror else str(error))
    except (ValueError, ImportError, ConvergenceError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        return _fail("There is not enough memory. Use fewer drops at once, or a smaller network.")
    return 0


def _fail(message: str) -> int:
    print(f"mmimo: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
