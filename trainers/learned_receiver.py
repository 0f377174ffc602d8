"""The same as `mmimo learned-receiver`."""

import sys

from mmimo_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["learned-receiver", *sys.argv[1:]]))
