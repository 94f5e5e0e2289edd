"""Retrain the shipped unfolded-evidence into runs/unfolded-evidence. Flags go to `gfra train`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["train", "unfolded-evidence", *sys.argv[1:]]))
