# The public interface. `__init__.py` makes `__all__` from these lines.
from .access.tracker import Tracker
from .access.unsourced_code import UnsourcedCode
from .access.unsourced_receiver import UnsourcedReceiver
from .builder import receiver
from .catalog import RECEIVERS
from .cli.main import main
from .core.codebook import Codebook
from .core.errors import InputError, InputWarning
from .core.estimate import Delivery, Estimate
from .core.observation import Observation
from .core.truth import Batch, Truth
from .core.waveforms.ofdm import Ofdm
from .core.waveforms.single_carrier import SingleCarrier
from .core.waveforms.waveform import Waveform
from .detection.architecture import Architecture
from .detection.channel_prior import Basis, ChannelPrior
from .detection.constant import Constant
from .detection.decision import Decision
from .detection.ep.adaptation import Adaptation, GainUncertainty
from .detection.ep.ap_fit import ApFit
from .detection.ep.evidence import Evidence
from .detection.ep.fusion import EvidenceFusion, ShortFusion
from .detection.ep.robust import Robust
from .detection.ep.schedule import Schedule
from .detection.ep.spatial import CovarianceFit
from .detection.posterior.gamp import GampKernel
from .detection.posterior.kernel import Kernel, Posterior
from .detection.receiver import Receiver
from .detection.vb.algorithm1 import MasterFusion, PaperUpdate, Start, VariationalBayes
from .detection.vb.faster_steps import ConsensusFusion, FastUpdate
from .detection.windows import Windows
from .experiments.frames.job import UnsourcedExperiment
from .experiments.jobs import load_results
from .experiments.metrics.calibration import calibrate_threshold
from .experiments.metrics.measurement import measure
from .experiments.results import Results
from .experiments.slots.job import TrafficExperiment
from .experiments.study import evaluate
from .experiments.windows.job import Experiment
from .io.plan import Plan
from .io.recordings.captures import read_captures
from .io.recordings.recording import RecordingParts, read_recording
from .packets.decoder import PacketReceiver
from .packets.format import PacketFormat
from .pipeline.dc_offset import remove_dc
from .pipeline.diagnosis.auto import examined
from .pipeline.diagnosis.examination import check_fit, diagnose_aps
from .pipeline.diagnosis.findings import Findings
from .pipeline.diagnosis.health import ApHealth
from .pipeline.diagnosis.noise import check_power, estimate_noise
from .pipeline.stages import Pipeline
from .planning.pilot_design import design_pilots
from .planning.prediction.dimensioning import dimension
from .planning.prediction.prediction import Prediction, predict
from .planning.site.fitting import fit_site
from .planning.site.model import Site
from .planning.site.prior import SiteReceiver
from .prach.cell import PrachCell
from .prach.detection import PrachDetection
from .prach.detector import PrachDetector
from .prach.finder import FoundPreamble, PrachFinder
from .prach.placement.configuration import PrachConfiguration, PrachOccasion
from .simulation.scenario import Scenario
from .simulation.stages import Drop
from .simulation.traffic.settings import Traffic
from .training.data import SimulatedData
from .training.model import UnfoldedModel
from .training.own_data import RecordedData
from .training.own_loop import save_receiver as save_receiver
from .training.run import train

__all__: list[str]
__version__: str
