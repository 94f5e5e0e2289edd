"""Run pilot_length.yaml into results/pilot_length. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "pilot_length", "--out", "results/pilot_length", *sys.argv[1:]]))
