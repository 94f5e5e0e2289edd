"""The receiver that picks `evidence` or `robust` by what the samples show."""

import inspect
from typing import NamedTuple

from torch import nn

from gfra_torch.core.errors import COUNTED, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.detection.ep.ap_fit import MANY_ANTENNAS
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.receiver import Receiver
from gfra_torch.pipeline.diagnosis.aps import without_dc
from gfra_torch.pipeline.diagnosis.examination import Diagnosis, diagnose
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.front_end import IgnoreAps
from gfra_torch.pipeline.stages import Pipeline

#: What it takes, and hands to both.
OPTIONS = list(inspect.signature(Evidence).parameters)
_LEAST_MATCH = 0.35


class Choice(NamedTuple):
    """A receiver with its name, why it is not `evidence`, and the APs that it leaves out."""

    name: str
    receiver: Evidence
    reason: str | None
    ignored: tuple[int, ...]

    @property
    def module(self) -> nn.Module:
        """The receiver, behind a step that leaves those APs out if there are any."""
        return Pipeline(self.receiver, [IgnoreAps(self.ignored)]) if self.ignored else self.receiver


class Auto(Receiver):
    """`evidence` where the samples fit flat channels and no AP is faulty, and else `robust`.

    It removes DC offsets first, leaves out a faulty AP that hardly follows the senders, and warns
    as `check_fit` does. The windows of one call share one choice, made on up to 24 of them.

    Args:
        options: Those of `Evidence`.

    Attributes:
        ran: The name of the last choice.
    """

    takes_links = True

    def __init__(self, **options: object) -> None:
        evidence = Evidence(**options)  # type: ignore[arg-type]
        super().__init__(evidence.decision, evidence.threshold)
        self.evidence = evidence
        self.robust = Robust(**options)  # type: ignore[arg-type]
        self.ran: str | None = None

    def models_delays(self) -> bool:
        return True

    def informed(self, observation: Observation) -> Observation:
        """The observation without its DC offsets."""
        return without_dc(self.evidence.informed(observation))

    def require_supported(self, observation: Observation) -> None:
        self.evidence.require_supported(observation)

    def choice(self, diagnosis: Diagnosis, num_antennas: int) -> Choice:
        """For windows that were diagnosed for `evidence`. It warns of APs that it leaves out."""
        reason = diagnosis.not_flat
        if diagnosis.misfit or diagnosis.health.faults:
            reason = "the misfit" if diagnosis.misfit else "the faulty samples"
        self.ran = "robust" if reason else "evidence"
        receiver = self.robust if reason else self.evidence
        receiver.threshold = self.threshold
        receiver.work_bytes = self.work_bytes
        ignored = () if diagnosis.misfit else _useless(diagnosis.health, num_antennas)
        if ignored:
            warn(f"auto leaves out {', '.join(f'AP {ap}' for ap in ignored)}{COUNTED}")
        return Choice(self.ran, receiver, reason, ignored)

    def chosen(self, observation: Observation) -> nn.Module:
        """The receiver for these informed windows."""
        if observation.snr is None:  # which has the words for that
            return self.evidence
        diagnosis = diagnose(observation.detach(), self.evidence)
        if message := diagnosis.message(models_delays=True):
            warn(message)
        return self.choice(diagnosis, observation.received.shape[3]).module

    def forward(self, observation: Observation) -> Estimate:
        require_observation(observation)
        informed = self.informed(observation)
        estimate: Estimate = self.chosen(informed)(informed)
        return estimate.renormalised(informed, observation)


def _useless(health: ApHealth, num_antennas: int) -> tuple[int, ...]:
    """Faulty APs that do more harm than good, if they are a minority. An array nulls a tone."""
    if health.match is None:
        return ()
    mild = {"dc offset", "level", "level jump"}
    if num_antennas >= MANY_ANTENNAS:
        mild.add("tone")
    faulty = sorted({fault.ap for fault in health.faults if fault.cause not in mild})
    useless = tuple(ap for ap in faulty if health.match[ap] < _LEAST_MATCH)
    return useless if 2 * len(useless) < len(health.match) else ()
