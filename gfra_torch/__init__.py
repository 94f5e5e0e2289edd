"""Grant-free random access in cell-free massive MIMO. `__all__` is the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from gfra_torch.catalog import RECEIVERS, receiver
    from gfra_torch.cli.main import main
    from gfra_torch.codebook import Codebook
    from gfra_torch.data import Batch, Estimate, Observation, Truth
    from gfra_torch.errors import InputError, InputWarning
    from gfra_torch.evaluation.calibration import calibrate_threshold
    from gfra_torch.evaluation.experiment import Experiment
    from gfra_torch.evaluation.results import Results, load_results
    from gfra_torch.evaluation.sweep import evaluate
    from gfra_torch.files.captures import read_captures
    from gfra_torch.files.recording import read_recording
    from gfra_torch.kernel.exact import Kernel
    from gfra_torch.kernel.gamp import GampKernel
    from gfra_torch.kernel.posterior import Posterior
    from gfra_torch.kernel.windows import Windows
    from gfra_torch.receivers.base import Receiver
    from gfra_torch.receivers.constant import Constant
    from gfra_torch.receivers.decision import Decision
    from gfra_torch.receivers.evidence import Evidence
    from gfra_torch.receivers.fusion import ConsensusFusion, EvidenceFusion, MasterFusion
    from gfra_torch.receivers.noise import check_power, estimate_noise
    from gfra_torch.receivers.unfolded import Architecture
    from gfra_torch.receivers.updates import FastUpdate, PaperUpdate, Start
    from gfra_torch.receivers.variational import VariationalBayes
    from gfra_torch.simulation.scenario import Scenario
    from gfra_torch.training.data import SimulatedData
    from gfra_torch.training.fit import train
    from gfra_torch.training.module import UnfoldedModel

__all__ = [
    "RECEIVERS",
    "Architecture",
    "Batch",
    "Codebook",
    "ConsensusFusion",
    "Constant",
    "Decision",
    "Estimate",
    "Evidence",
    "EvidenceFusion",
    "Experiment",
    "FastUpdate",
    "GampKernel",
    "InputError",
    "InputWarning",
    "Kernel",
    "MasterFusion",
    "Observation",
    "PaperUpdate",
    "Posterior",
    "Receiver",
    "Results",
    "Scenario",
    "SimulatedData",
    "Start",
    "Truth",
    "UnfoldedModel",
    "VariationalBayes",
    "Windows",
    "calibrate_threshold",
    "check_power",
    "estimate_noise",
    "evaluate",
    "load_results",
    "main",
    "read_captures",
    "read_recording",
    "receiver",
    "train",
]

# Each name is imported on first use: `gfra --help` needs no PyTorch, and only training Lightning.
_HOMES = {
    "catalog": "RECEIVERS receiver",
    "cli.main": "main",
    "codebook": "Codebook",
    "data": "Batch Estimate Observation Truth",
    "errors": "InputError InputWarning",
    "evaluation.calibration": "calibrate_threshold",
    "evaluation.experiment": "Experiment",
    "evaluation.results": "Results load_results",
    "evaluation.sweep": "evaluate",
    "files.captures": "read_captures",
    "files.recording": "read_recording",
    "kernel.exact": "Kernel",
    "kernel.gamp": "GampKernel",
    "kernel.posterior": "Posterior",
    "kernel.windows": "Windows",
    "receivers.base": "Receiver",
    "receivers.constant": "Constant",
    "receivers.decision": "Decision",
    "receivers.evidence": "Evidence",
    "receivers.fusion": "ConsensusFusion EvidenceFusion MasterFusion",
    "receivers.noise": "check_power estimate_noise",
    "receivers.unfolded": "Architecture",
    "receivers.updates": "FastUpdate PaperUpdate Start",
    "receivers.variational": "VariationalBayes",
    "simulation.scenario": "Scenario",
    "training.data": "SimulatedData",
    "training.fit": "train",
    "training.module": "UnfoldedModel",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
