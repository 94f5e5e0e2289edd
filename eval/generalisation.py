"""Run generalisation.yaml into results/generalisation. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "generalisation", "--out", "results/generalisation", *sys.argv[1:]]))
