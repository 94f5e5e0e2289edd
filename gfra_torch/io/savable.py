"""Whether a network's tensors can go into a checkpoint, and come back from it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import copied, is_ours
from gfra_torch.core.errors import InputError, reason, require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.detection.detector import run
from gfra_torch.io.checkpoint import require_storable

#: What the names of a probe's tensors start with.
PROBE = "probe."
_MOST_TYPED = 8


def require_savable(
    network: nn.Module, own: Mapping[str, str], windows: Callable[[], Observation]
) -> None:
    """Refuse a network whose file could not be written, or not be read back.

    Args:
        own: The steps that are the user's, as in `Description`.
        windows: Gives some that it runs on.
    """
    state = network.state_dict()
    require_storable(state)
    faulty = unsound(state, own)
    require(not faulty, f"{faulty} cannot be saved: it holds NaN or infinite values")
    require(
        not any(name.startswith(PROBE) for name in state),
        "a layer named probe cannot be saved, as a checkpoint has that name; rename it",
    )
    try:
        twin = copied(network)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{type(network).__name__} cannot be saved and checked, as it cannot be copied: "
            f"{reason(error)}"
        ) from error
    loose = dict(_loose_tensors(twin.cpu())) if own else {}
    if loose:  # what a call puts there anew is no part of the network
        with torch.no_grad(), torch.random.fork_rng([]), suppress(Exception):
            run(twin.eval(), windows())
        loose = {name: v for name, v in _loose_tensors(twin) if v is loose.get(name)}
    if loose:
        warn(
            f"a checkpoint does not hold {', '.join(loose)}, and will load only where that has "
            "the same values; if it is random, use register_buffer"
        )


def unsound(tensors: Mapping[str, Tensor], own: Mapping[str, str]) -> str:
    """Those that no run can have meant. A user's step may hold infinities, as masks do."""

    def is_sound(name: str, values: Tensor) -> bool:
        is_own = "receiver" in own or own.keys() & name.split(".")
        return bool(~values.isnan().any() if is_own else values.isfinite().all())

    return ", ".join(name for name, values in tensors.items() if not is_sound(name, values))


def _loose_tensors(network: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """A user's tensors that are in no `state_dict`, and may be random."""
    for prefix, part in network.named_modules():
        if is_ours(type(part)):
            continue
        kept = part.state_dict()
        for name, value in {**vars(part), **part._buffers}.items():
            # `weight_norm` computes `weight` from `weight_g`, and pruning from `weight_orig`.
            is_kept = {name, f"{name}_g", f"{name}_orig"} & kept.keys()
            if isinstance(value, Tensor) and not is_kept and looks_drawn(value):
                yield f"{prefix}.{name}".lstrip("."), value


def looks_drawn(values: Tensor) -> bool:
    """Whether a tensor has more distinct values, or more digits, than anyone would type."""
    numbers = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    distinct = numbers.detach().to_dense().cpu().double().unique()
    typed = torch.tensor([float(f"{x:.3g}") for x in distinct[:_MOST_TYPED].tolist()])
    return len(distinct) > _MOST_TYPED or not torch.allclose(distinct.float(), typed, 1e-6, 0)
