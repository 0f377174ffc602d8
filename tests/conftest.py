import os

import torch

if "PYTEST_XDIST_WORKER" in os.environ:  # Workers that each take every core slow one another down severalfold.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
