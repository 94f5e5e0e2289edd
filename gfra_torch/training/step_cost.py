"""What a training step costs, for `gfra bench`."""

from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from gfra_torch.core.truth import Batch
from gfra_torch.detection.architecture import Architecture
from gfra_torch.detection.chunked import configured
from gfra_torch.experiments.bench.timing import median_seconds
from gfra_torch.runtime.execution import BackendName, Compiler
from gfra_torch.training.model import UnfoldedModel

#: For each receiver, the network that is timed. The paper's has a fifth of its depth, so that a
#: large batch fits a small GPU.
NETWORKS = {
    "vb": Architecture("vb", 50, "paper", "master", trainable=["fusion", "threshold"]),
    "evidence": Architecture("evidence", 4),
}


def step_cost(name: str, backend: BackendName, batch: Batch, repeats: int) -> tuple[float, int]:
    """The seconds for the loss and its gradient, and the bytes that are kept between the two."""
    model = UnfoldedModel(NETWORKS[name], backend=backend).to(batch.observation.device)
    configured(model, compiler=Compiler.for_long_work())
    kept = {}

    def step() -> float:
        model.zero_grad()
        loss = model.losses(model.network(batch.observation), batch)["total"]
        loss.backward()
        return float(loss.detach())  # waits for a GPU to finish

    def keep(values: Tensor) -> Tensor:
        storage = values.untyped_storage()
        kept[storage._cdata] = storage.nbytes()
        return values

    with saved_tensors_hooks(keep, lambda values: values):
        step()
    return median_seconds({"step": step}, repeats)["step"], sum(kept.values())
