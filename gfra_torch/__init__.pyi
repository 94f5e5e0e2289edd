# The public interface. `__init__.py` makes `__all__` from these lines.
from .catalog import RECEIVERS, receiver
from .cli.main import main
from .codebook import Codebook
from .data.estimate import Estimate
from .data.observation import Observation
from .data.truth import Batch, Truth
from .diagnosis.noise import check_power, estimate_noise
from .errors import InputError, InputWarning
from .files.recordings.captures import read_captures
from .files.recordings.recording import read_recording
from .kernel.exact import Kernel
from .kernel.gamp import GampKernel
from .kernel.posterior import Posterior
from .kernel.windows import Windows
from .metrics.calibration import calibrate_threshold
from .receivers.base import Receiver
from .receivers.evidence import Evidence
from .receivers.unfolded import Architecture
from .receivers.variational import VariationalBayes
from .simulation.scenario import Scenario
from .steps.constant import Constant
from .steps.decision import Decision
from .steps.fusion import ConsensusFusion, EvidenceFusion, MasterFusion
from .steps.updates import FastUpdate, PaperUpdate, Start
from .sweeps.experiment import Experiment
from .sweeps.results import Results, load_results
from .sweeps.sweep import evaluate
from .training.data import SimulatedData
from .training.fit import train
from .training.module import UnfoldedModel

__all__: list[str]
__version__: str
