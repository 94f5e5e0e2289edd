"""The machine under a run: its memory, its signals, its disk and SLURM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tensorboard.summary.writer.event_file_writer import _AsyncWriterThread as Writer

from gfra_torch.core.errors import InputError, Terminated, is_out_of_memory, reason, require
from gfra_torch.detection.architecture import Network
from gfra_torch.training.data import SimulatedData, TrainingData
from gfra_torch.training.model import UnfoldedModel

_SMALLER = "lower batch_size or the scenario's sizes, in another folder if the run has begun"


class OneSlurmTask(SLURMEnvironment):
    """SLURM for a run of one process: it may be requeued, whatever the job's other tasks."""

    @staticmethod
    def _validate_srun_used() -> None:
        pass

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def world_size(self) -> int:
        return 1

    def global_rank(self) -> int:
        return 0

    local_rank = node_rank = global_rank


def require_room(model: UnfoldedModel, data: TrainingData) -> None:
    """Refuse a network whose activations cannot fit, before the system kills the process."""
    network = model.network
    if not (isinstance(network, Network) and isinstance(data, SimulatedData)):
        return  # nothing is known beforehand of a user's own
    free = psutil.virtual_memory().available
    layers = 2 if network.gradient_checkpointing else network.num_iterations
    for scenario in data.mixture.bases:
        length = scenario.window_length
        shortest = sum(scenario.pilot_length_range) / 2
        columns = (scenario.links_per_ap or scenario.num_ues) * max(1, length - shortest + 1)
        # The least that a layer keeps for the backward pass, in single precision.
        numbers = (
            columns * max(1, network._modes_per_column()) * (12 + 2 * scenario.num_antennas)
            + 6 * length**2
        )
        needed = 4 * numbers * scenario.num_aps * data.batch_size * layers
        require(
            needed <= free,
            f"training {network.num_iterations} layers on {data.batch_size} windows takes at least "
            f"{needed / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB are free; {_SMALLER}"
            + ", or set gradient_checkpointing"
            * (layers > 2),
        )


@contextmanager
def plain_endings(folder: Path) -> Iterator[None]:
    """End as Python programs do. Lightning exits with 1 on Ctrl-C and with 0 on SIGTERM, and leaves
    Ctrl-C ignored. A full disk or memory becomes one message."""
    main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if main
    }
    hook = threading.excepthook

    def quiet(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's writer thread hands its error on to the next call, which we report.
        if not (isinstance(failure.exc_value, OSError) and isinstance(failure.thread, Writer)):
            hook(failure)

    threading.excepthook = quiet
    try:
        yield
    except SIGTERMException:
        raise Terminated from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (OSError, ValueError) as error:
        # Lightning's TensorBoard logger turns any failure to write into a ValueError.
        cause = error.__cause__ if type(error) is ValueError else error
        if not isinstance(cause, OSError):
            raise
        raise InputError(
            f"cannot write to {cause.filename or folder}: {reason(cause)}. "
            "Saved checkpoints are intact"
        ) from error
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"training ran out of memory; {_SMALLER}. Saved checkpoints are intact"
        ) from None
    finally:
        threading.excepthook = hook
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)
