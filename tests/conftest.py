import gc
import os
from collections import Counter

import pytest
import torch
from matplotlib.figure import Figure

# For the workers: glibc keeps freed memory, which spares a page fault for each page of each new tensor.
os.environ |= {"MALLOC_TRIM_THRESHOLD_": str(2**30), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
if "PYTEST_XDIST_WORKER" in os.environ:  # Workers that each take every core slow one another down severalfold.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def blank_figures(request, monkeypatch):
    """Drawing is most of a small run's time. Figures are always built, but drawn only in tests marked `drawn`."""
    if not request.node.get_closest_marker("drawn"):
        monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in (item for item in items if item.get_closest_marker("one_in")):
        if seen[item.function] % item.get_closest_marker("one_in").args[0]:
            item.add_marker("slow")
        seen[item.function] += 1


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # Else each full collection walks through all of torch and Lightning.


def pytest_addoption(parser):
    parser.addoption("--other-rounding", action="store_true", help="round float32 square roots the other way")


@pytest.fixture(autouse=True)
def other_rounding(request, monkeypatch):
    """MKL rounds some float32 square roots up on AMD and down on Intel. Sionna turns one into a phase."""
    usual = torch.sqrt

    def sqrt(x, **options):
        root = usual(x, **options)
        if root.dtype != torch.float32 or root.requires_grad or type(root) is not torch.Tensor:
            return root
        error = usual(x.double()) - root
        return torch.where(error == 0, root, root.nextafter(torch.where(error > 0, torch.inf, -torch.inf).float()))

    if request.config.getoption("--other-rounding"):
        monkeypatch.setattr(torch, "sqrt", sqrt)
