"""The receiver that picks `evidence` or `robust` by what the samples show."""

import inspect
from typing import NamedTuple

from torch import nn

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation, require_observation
from gfra_torch.diagnosis.aps import without_dc
from gfra_torch.diagnosis.fit import Diagnosis, diagnose
from gfra_torch.errors import warn
from gfra_torch.receivers.base import Receiver
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.robust import Robust

#: What it takes, and hands to both.
OPTIONS = list(inspect.signature(Evidence).parameters)


class Choice(NamedTuple):
    """A receiver with its name, and why it is not `evidence`, if it is not."""

    name: str
    receiver: Evidence
    reason: str | None


class Auto(Receiver):
    """`evidence` where the samples fit flat channels and no AP is faulty, and else `robust`.

    It removes DC offsets first, and warns as `check_fit` does. The windows of one call share one
    choice, which takes about as long as `robust` on 24 of them.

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

    def choice(self, diagnosis: Diagnosis) -> Choice:
        """For windows that were diagnosed for `evidence`."""
        reason = diagnosis.not_flat
        if diagnosis.misfit or diagnosis.health.faults:
            reason = "the misfit" if diagnosis.misfit else "the faulty samples"
        self.ran = "robust" if reason else "evidence"
        receiver = self.robust if reason else self.evidence
        receiver.threshold = self.threshold
        receiver.work_bytes = self.work_bytes
        return Choice(self.ran, receiver, reason)

    def chosen(self, observation: Observation) -> nn.Module:
        """The receiver for these informed windows."""
        if observation.snr is None:  # which has the words for that
            return self.evidence
        diagnosis = diagnose(observation.detach(), self.evidence)
        if message := diagnosis.message(models_delays=True):
            warn(message)
        return self.choice(diagnosis).receiver

    def forward(self, observation: Observation) -> Estimate:
        require_observation(observation)
        informed = self.informed(observation)
        estimate: Estimate = self.chosen(informed)(informed)
        return estimate.renormalised(informed, observation)
