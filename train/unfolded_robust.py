"""Retrain the shipped unfolded-robust into runs/unfolded-robust. Flags go to `gfra train`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["train", "unfolded-robust", *sys.argv[1:]]))
