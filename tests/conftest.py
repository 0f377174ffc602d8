import gc
import os

import pytest
import torch
from matplotlib.figure import Figure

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
