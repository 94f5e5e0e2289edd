"""Runs flat-channels/false_alarm.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "flat-channels/false_alarm.py"), run_name=__name__)
