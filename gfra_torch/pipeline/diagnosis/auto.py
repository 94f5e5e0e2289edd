"""The receiver that picks `evidence` or the network by what the samples show."""

import inspect
from typing import NamedTuple

import torch
from torch import nn

from gfra_torch.core.errors import COUNTED, require, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.plain import called
from gfra_torch.detection.ep.ap_fit import MANY_ANTENNAS
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.fusion import EvidenceFusion
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.ep.spatial import CovarianceFit
from gfra_torch.detection.ep.unknown_gains import UnknownGains
from gfra_torch.detection.neural.network import Neural
from gfra_torch.detection.receiver import Receiver, as_helper
from gfra_torch.pipeline.diagnosis.antennas import sound_antennas
from gfra_torch.pipeline.diagnosis.aps import without_dc
from gfra_torch.pipeline.diagnosis.examination import diagnose
from gfra_torch.pipeline.diagnosis.health import OF_ANTENNAS, ApHealth, Diagnosis
from gfra_torch.pipeline.front_end import IgnoreAps
from gfra_torch.pipeline.stages import Pipeline, WithoutAntennas
from gfra_torch.pipeline.wrapper import Wrapper

#: What it takes, and hands to both.
OPTIONS = sorted(
    inspect.signature(Evidence).parameters.keys() & inspect.signature(Robust).parameters
)
_WITHOUT_GAINS = {"num_iterations", "tolerance", "threshold"}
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
    """`evidence` where the samples fit flat channels and no AP is faulty, and else the network.
    With no gains, it is `unknown-gains`.

    It removes DC offsets first, leaves out faulty antennas and a faulty AP that hardly follows the
    senders, and warns as `check_fit` does. The windows of one call share one choice, made on up to
    24 of them. `robust` runs alone at sizes that the network was not trained for, and with a fusion
    of your choice, as the layers need all samples.

    Args:
        network: Its layers run behind this receiver's `robust`.
        options: Those that `evidence` and `robust` both take. They can be set as attributes too.

    Attributes:
        ran: The name of the last choice.
    """

    takes_links = uses_covariance = True

    # Not a submodule: its weights are the shipped ones, and stay out of the `state_dict`.
    _network: Neural | None = None
    _given: frozenset[str] = frozenset()

    def __init__(self, network: Neural | None = None, **options: object) -> None:
        evidence = called(Evidence, {**options, "covariance_fit": CovarianceFit()})
        super().__init__(evidence.decision, evidence.threshold)
        self.evidence = evidence
        self.robust = called(Robust, options)
        self.ran: str | None = None
        self._given = frozenset(options)
        object.__setattr__(self, "_network", network)
        if network is not None and options.get("decision") is not None:
            network.decision = evidence.decision

    def _for_real_signals(
        self, observation: Observation, device: torch.device | str | None
    ) -> tuple[str, Receiver]:
        network, fusion = self._network, self.robust.fusion
        if (
            network is None
            or network._untrained_sizes(observation)
            or type(fusion) is not EvidenceFusion
        ):
            return "robust", self.robust
        network.front = self.robust
        network._backend, network._warns = self.robust._backend, self.robust._warns
        return "unfolded-neural", network.to(observation.device if device is None else device)

    def _without_gains(self) -> UnknownGains:
        steps = ", ".join(sorted(self._given - _WITHOUT_GAINS))
        require(
            not steps, f"auto runs unknown-gains where there are no gains, which takes no {steps}"
        )
        evidence = self.evidence
        own = {"num_iterations": evidence.num_iterations, "threshold": self.threshold}
        own |= {"tolerance": evidence.tolerance} if "tolerance" in self._given else {}
        receiver = as_helper(called(UnknownGains, own), self._request())
        receiver._warns = self._warns
        return receiver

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
    if observation.snr is None:
        detector.ran = "unknown-gains"
        blind = detector._without_gains().to(device).chosen(observation, device=device)
        return Choice(blind, diagnose(observation, blind, device), detector.ran, "want of gains")
    name, other = detector._for_real_signals(observation, device)
    for each in (detector.evidence, detector.robust, other):
        each.threshold = detector.threshold
        each.work_bytes = detector.work_bytes
        each._compiler = detector._compiler
    diagnosis = diagnose(observation, detector.evidence, device)
    health = diagnosis.health
    _, num_aps, _, num_antennas = observation.received.shape
    # What is left out is left out of all windows. The receivers cope with a shorter fault.
    lasts = not diagnosis.misfit and 2 * len(health.windows or observation) > len(observation)
    sound = sound_antennas(health.faults if lasts else (), num_aps, num_antennas)
    reason = diagnosis.not_flat
    # With as many antennas left at each AP, the samples are those of a sound system.
    mended = OF_ANTENNAS if lasts and len(sound.sum(1).unique()) == 1 else ()
    if diagnosis.misfit or any(fault.cause not in mended for fault in health.faults):
        reason = "the misfit" if diagnosis.misfit else "the faulty samples"
    detector.ran = name if reason else "evidence"
    module: nn.Module = other if reason else detector.evidence
    if not sound.all():
        module = WithoutAntennas(module, sound)
    if ignored := _useless(health, num_antennas) if lasts else ():
        warn(f"auto leaves out {', '.join(f'AP {ap}' for ap in ignored)}{COUNTED}")
        module = Pipeline(module, [IgnoreAps(ignored)])
    return Choice(module, diagnosis, detector.ran, reason)


def _useless(health: ApHealth, num_antennas: int) -> tuple[int, ...]:
    """Faulty APs that do more harm than good, if they are a minority. An array nulls a tone."""
    if health.match is None:
        return ()
    mild = {"dc offset", "level", "level jump", *OF_ANTENNAS}
    if num_antennas >= MANY_ANTENNAS:
        mild.add("tone")
    faulty = sorted({fault.ap for fault in health.faults if fault.cause not in mild})
    useless = tuple(ap for ap in faulty if health.match[ap] < _LEAST_MATCH)
    return useless if 2 * len(useless) < len(health.match) else ()
