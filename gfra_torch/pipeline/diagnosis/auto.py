"""The receiver that picks `evidence` or `robust` by what the samples show."""

import inspect
from typing import NamedTuple

import torch
from torch import nn

from gfra_torch.core.errors import COUNTED, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.plain import called
from gfra_torch.detection.ep.ap_fit import MANY_ANTENNAS
from gfra_torch.detection.ep.covariance_fit import CovarianceFit
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.receiver import Receiver
from gfra_torch.pipeline.diagnosis.aps import without_dc
from gfra_torch.pipeline.diagnosis.examination import Diagnosis, diagnose
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.front_end import IgnoreAps
from gfra_torch.pipeline.stages import Pipeline
from gfra_torch.pipeline.wrapper import Wrapper

#: What it takes, and hands to both.
OPTIONS = sorted(
    inspect.signature(Evidence).parameters.keys() & inspect.signature(Robust).parameters
)
_LEAST_MATCH = 0.35


class Choice(NamedTuple):
    """What to run on some windows, and the diagnosis that led to it.

    Attributes:
        module: The detector, behind a step that leaves faulty APs out if there are any.
        name, reason: What `auto` chose, and why that is not `evidence`. None for other detectors.
    """

    module: nn.Module
    diagnosis: Diagnosis
    name: str | None = None
    reason: str | None = None


class Auto(Wrapper, Receiver, forwards=True):
    """`evidence` where the samples fit flat channels and no AP is faulty, and else `robust`.

    It removes DC offsets first, leaves out a faulty AP that hardly follows the senders, and warns
    as `check_fit` does. The windows of one call share one choice, made on up to 24 of them.

    Args:
        options: Those that both take. They can be set as attributes too.

    Attributes:
        ran: The name of the last choice.
    """

    takes_links = uses_covariance = True

    def __init__(self, **options: object) -> None:
        evidence = called(Evidence, {**options, "covariance_fit": CovarianceFit()})
        super().__init__(evidence.decision, evidence.threshold)
        self.evidence = evidence
        self.robust = called(Robust, options)
        self.ran: str | None = None

    def _within(self) -> tuple[str, ...]:
        return "evidence", "robust"

    def models_delays(self) -> bool:
        return True

    def informed(self, observation: Observation) -> Observation:
        """The observation without its DC offsets."""
        return without_dc(self.evidence.informed(observation))

    def require_supported(self, observation: Observation) -> None:
        self.evidence.require_supported(observation)

    def chosen(self, observation: Observation) -> nn.Module:
        """The receiver for these informed windows."""
        if observation.snr is None:  # which has the words for that
            return self.evidence
        choice = examined(self, observation.detach())
        if message := choice.diagnosis.message(models_delays=True):
            warn(message)
        return choice.module

    def forward(self, observation: Observation) -> Estimate:
        require_observation(observation)
        informed = self.informed(observation)
        estimate: Estimate = self.chosen(informed)(informed)
        return estimate.renormalised(informed, observation)


def examined(
    detector: nn.Module, observation: Observation, device: torch.device | str | None = None
) -> Choice:
    """Diagnose informed windows for a detector. This is the one place where `auto` chooses."""
    if not isinstance(detector, Auto):
        return Choice(detector, diagnose(observation, detector, device))
    for each in (detector.evidence, detector.robust):
        each.threshold = detector.threshold
        each.work_bytes = detector.work_bytes
        each._compiler = detector._compiler
    diagnosis = diagnose(observation, detector.evidence, device)
    reason = diagnosis.not_flat
    if diagnosis.misfit or diagnosis.health.faults:
        reason = "the misfit" if diagnosis.misfit else "the faulty samples"
    detector.ran = "robust" if reason else "evidence"
    module: nn.Module = detector.robust if reason else detector.evidence
    ignored = () if diagnosis.misfit else _useless(diagnosis.health, observation.received.shape[3])
    if ignored:
        warn(f"auto leaves out {', '.join(f'AP {ap}' for ap in ignored)}{COUNTED}")
        module = Pipeline(module, [IgnoreAps(ignored)])
    return Choice(module, diagnosis, detector.ran, reason)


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
