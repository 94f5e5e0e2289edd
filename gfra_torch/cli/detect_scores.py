"""What `gfra detect --truth` counts and prints."""

from gfra_torch.cli.detect_settings import DetectSettings
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.truth import paired
from gfra_torch.experiments.metrics.rates import summarise
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.metrics.text_tables import results_table
from gfra_torch.io.paths import existing
from gfra_torch.io.recordings.truth_file import read_truth

_FALSE_ALARM = 1e-3


class Scores:
    """Adds up a recording's estimates against its truth, which is checked before any work.

    Args:
        given, seen: The recording before the receiver's front end, and after it.
    """

    def __init__(self, settings: DetectSettings, given: Observation, seen: Observation) -> None:
        path = existing(str(settings.truth), "truth")
        truth = read_truth(path, given, path.samefile(str(settings.recording)))
        self.batch = paired(seen, truth)
        self.false_alarm = settings.false_alarm or _FALSE_ALARM
        self.tally: Tally | None = None

    def add(self, first: int, estimate: Estimate, seconds: float) -> None:
        """Count the windows from `first` on."""
        chunk = self.batch[first : first + len(estimate)].to(estimate.device)
        tally = Tally.of(estimate, chunk, seconds)
        self.tally = tally if self.tally is None else self.tally + tally

    def table(self, name: str) -> str:
        """The row that a sweep would print."""
        assert self.tally is not None
        bits = self.batch.observation.codebook.offset_bits
        row = summarise(self.tally, self.false_alarm, bits=bits)
        return results_table([{"receiver": name, **row}], self.false_alarm)
