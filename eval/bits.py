"""Run bits.yaml into results/bits. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "bits", "--out", "results/bits", *sys.argv[1:]]))
