"""Runs paper/fusion_saving.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "paper/fusion_saving.py"), run_name=__name__)
