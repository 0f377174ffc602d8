"""Files that are whole or absent, and versioned torch files that load without unpickling code."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

FORMAT_VERSION = 1  # Of results. A network has its own: see network/stored.py.
_VERSIONS = {"checkpoint": 5, "learned receiver": 3, "power policy": 3, "neural receiver": 1}
CONFIG_VERSION = 4  # network/legacy/configs.py says how the networks of the earlier ones differ.


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Collect bytes, write them beside `path`, and move them there only when they are all on the disk."""
    path = Path(path)
    buffer = io.BytesIO()
    yield buffer
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as file:
        file.write(text.encode(encoding))


def save_versioned(
    path: str | os.PathLike[str], kind: str, content: dict[str, Any], version: int | None = None
) -> None:
    """In the newest version, unless an older one holds it whole."""
    with replacing(path) as file:
        torch.save(content | {"kind": kind, "format_version": version or _VERSIONS[kind]}, file)


def load_versioned(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            # torch.load does not look at the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise ValueError("bad checksum")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a {kind} file.") from error
    found = content.get("kind") if isinstance(content, dict) else None
    if found != kind:
        raise ValueError(f"{path} is not a {kind} file" + (f": it holds a {found}." if found else "."))
    check_version(path, content.get("format_version"), _VERSIONS.get(kind, FORMAT_VERSION))
    return content


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """An .npz archive of those that are not None."""
    plain: dict[str, Any] = {
        name: x.numpy(force=True) if isinstance(x, torch.Tensor) else x for name, x in arrays.items()
    }
    with replacing(path) as file:
        np.savez(file, **{name: x for name, x in plain.items() if x is not None})


def load_arrays(path: Path, newest: int) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except Exception as error:  # zipfile and NumPy raise many kinds.
        raise ValueError(f"{path} is damaged ({error}).") from error
    check_version(path, arrays["format_version"].item(), newest)
    return arrays


def check_version(path: str | os.PathLike[str], version: Any, newest: int = FORMAT_VERSION) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade mmimo-torch."
        )
