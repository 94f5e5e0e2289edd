"""Run imperfections.yaml into results/imperfections. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "imperfections", "--out", "results/imperfections", *sys.argv[1:]]))
