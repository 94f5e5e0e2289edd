"""Runs networks/ablation.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "networks/ablation.py"), run_name=__name__)
