"""Runs networks/neural_odds.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "networks/neural_odds.py"), run_name=__name__)
