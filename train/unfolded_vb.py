"""Retrain the shipped unfolded-vb into runs/unfolded-vb. Flags go to `gfra train`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["train", "unfolded-vb", *sys.argv[1:]]))
