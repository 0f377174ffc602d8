"""The same as `mmimo power-opt`."""

import sys

from mmimo_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["power-opt", *sys.argv[1:]]))
