"""Run blind.yaml into results/blind. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "blind", "--out", "results/blind", *sys.argv[1:]]))
