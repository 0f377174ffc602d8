import gc
import os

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


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # Else each full collection walks through all of torch and Lightning.
