"""A run keeps the drops that it drew, since another CPU or another version of a library may draw other ones."""

from pathlib import Path

import torch

from mmimo_torch.base.storage import load_arrays, save_arrays
from mmimo_torch.commands.cluster import is_first_process
from mmimo_torch.commands.folders import CHECKPOINT, DROPS
from mmimo_torch.files.load import Loaded
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.network.stored import from_whole_arrays, whole_arrays

_VERSION = 1


def keep_drops(loaded: Loaded, folder: Path) -> None:
    """Only before the first checkpoint: drops that are drawn after it are not known to be the run's own."""
    if loaded.drawn and is_first_process() and not (folder / CHECKPOINT).exists():
        net = loaded.net
        own = {"format_version": _VERSION, "pilots": net.pilots, "num_pilots": net.num_pilots, "samples": loaded.unseen}
        save_arrays(folder / DROPS, own | whole_arrays(net))


def kept_drops(folder: Path | None) -> Loaded | None:
    if folder is None or not (folder / DROPS).exists():
        return None
    arrays = load_arrays(folder / DROPS, _VERSION)
    net = from_whole_arrays(arrays, arrays["pilots"], int(arrays["num_pilots"]))
    return Loaded(net, Remarks(), True, None, torch.from_numpy(arrays["samples"]) if "samples" in arrays else None)
