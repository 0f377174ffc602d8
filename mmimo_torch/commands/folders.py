"""Claiming the folder of a run. A live run holds a lock on it, which the system releases if the run crashes."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mmimo_torch.commands import terminal
from mmimo_torch.commands.cluster import warn

CONFIG, RESULTS, CHECKPOINT, DROPS = "config.yaml", "results.json", "checkpoint.ckpt", "drops.ckpt"
_LOCK = ".lock"


def claimed(wanted: Path, or_next: bool) -> Path:
    """A new or empty folder, locked. With `or_next`, one that is taken gives way to a numbered one beside it."""
    folder, attempt = wanted, 1
    try:
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            if _is_unused(folder) and locked(folder) and _is_unused(folder):
                return folder
            if not or_next:
                raise ValueError(f"{folder} is not empty, and a run never overwrites another. Choose a new --out.")
            attempt += 1
            folder = wanted.with_name(f"{wanted.name}-{attempt}")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write to the output folder {folder}: {error.strerror}") from None


def locked(folder: Path) -> bool:
    """Lock a folder until the command ends. False if another run holds it."""
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        return False
    except NotImplementedError:
        warn(f"The file system of {folder} has no locks. Take care that only one run uses the folder.")
        return True

    @terminal.at_exit.callback
    def release() -> None:
        lock.release()
        with suppress(OSError):
            (folder / _LOCK).unlink()

    return True


def _is_unused(folder: Path) -> bool:
    """A run whose first write failed leaves nothing of value."""
    leftovers = (_LOCK, f".{CONFIG}.partial")
    return all(path.name in leftovers or path.name == CONFIG and not path.stat().st_size for path in folder.iterdir())
