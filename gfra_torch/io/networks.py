"""Unfolded networks to and from checkpoints: each loads as what was saved, or is refused."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from gfra_torch.core.base_module import copied, is_hooked, is_ours
from gfra_torch.core.errors import InputError, reason, require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Untyped, called
from gfra_torch.detection.architecture import STEPS, Architecture, Blueprint, blueprint_of
from gfra_torch.detection.channel_prior import ChannelPrior
from gfra_torch.detection.detector import run
from gfra_torch.detection.neural.network import Neural
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.checkpoint import read_checkpoint, require_storable, write_checkpoint
from gfra_torch.io.migrations import upgraded_network
from gfra_torch.io.paths import reading
from gfra_torch.io.probe import make_probe, require_same_answer

#: What the names of a probe's tensors start with.
PROBE = "probe."
_MOST_TYPED = 8

FORMAT_VERSION = 6
Steps = Mapping[str, nn.Module | None]
# Of a module's attributes, these change nothing that its layers compute.
_IDLE = ("training", "gradient_checkpointing", "work_bytes", "fallback")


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


@dataclass(frozen=True)
class Description:
    """What a checkpoint holds beside the weights.

    Attributes:
        own_steps: The class name of each step that is the user's own.
        attributes: Those that differ from what the architecture builds.
        probe: As `make_probe` gives it, where there are own steps.
        trained_sizes: The least and the most of each size. It may be empty.
    """

    architecture: Blueprint
    own_steps: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, float | str] = field(default_factory=dict)
    probe: Mapping[str, Tensor] = field(default_factory=dict)
    trained_sizes: Mapping[str, Sequence[int]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, network: nn.Module, architecture: Blueprint, windows: Observation | None = None
    ) -> "Description":
        """How a network differs from its architecture. With `windows`, its own steps are probed."""
        own = {"receiver": network}
        changed: dict[str, float | str] = {}
        if isinstance(architecture, Architecture):
            own, changed = _differences(network, architecture)
        probe = make_probe(network, architecture, windows) if own and windows is not None else {}
        return cls(architecture, {k: type(v).__name__ for k, v in own.items()}, changed, probe)

    @classmethod
    def parse(cls, stored: Untyped) -> "Description":
        """The reverse of `stored`."""
        stored = upgraded_network(stored)
        return cls(
            blueprint_of(stored["architecture"]),
            {name: step["class"] for name, step in stored["own_steps"].items()},
            stored["attributes"],
            stored.get("probe", {}),
            stored.get("training", {}).get("sizes", {}),
        )

    def stored(self) -> dict[str, object]:
        """As plain values and tensors."""
        return {
            "architecture": self.architecture.describe(),
            "own_steps": {name: {"class": kind} for name, kind in self.own_steps.items()},
            "attributes": dict(self.attributes),
        } | ({"probe": dict(self.probe)} if self.probe else {})


def unshared(steps: Steps) -> dict[str, nn.Module]:
    """The steps to load weights into: copies, as another receiver may be running on the user's."""
    return copied({name: step for name, step in steps.items() if step is not None})


def rebuilt(
    source: object,
    description: Description,
    tensors: Mapping[str, Tensor],
    steps: Steps,
    channel_prior: ChannelPrior | None = None,
) -> Receiver:
    """The described network with these weights, loaded into the given steps."""
    own = description.own_steps
    given = {name: step for name, step in steps.items() if step is not None}
    call = ", ".join(f"{name}={kind}(...)" for name, kind in own.items())
    require(
        own.keys() <= given.keys(),
        f"{source} was trained with your own {' and '.join(own)}, and a checkpoint holds no code; "
        f"load it with gfra.receiver(path, {call}), or name each as an option, module:Class",
    )
    for name in given:
        require(name in own, f"{source} has its own {name}; leave {name} out")
    faulty = unsound(tensors, own)
    require(not faulty, f"{source} has NaN or infinite weights, in {faulty}")
    architecture = description.architecture
    what = " or ".join(own) or "architecture"

    def loaded(arguments: Mapping[str, object]) -> Receiver:
        network = called(architecture.assembled, arguments)
        for name, value in description.attributes.items():
            setattr(network, name, value)
        state = network.state_dict()
        require(
            state.keys() == tensors.keys()
            and all(is_lazy(v) or v.shape == tensors[k].shape for k, v in state.items()),
            f"the weights in {source} do not fit this {what}",
        )
        double = any(v.dtype == torch.float64 != state[k].dtype for k, v in tensors.items())
        network.load_state_dict(tensors, assign=double)
        return network

    if given:  # on copies, so that a refusal leaves the user's steps as they were
        trial = loaded(copied(given))
        require_same_answer(source, what, trial, architecture, description.probe)
    return loaded({**given, "channel_prior": channel_prior})


def save_network(
    path: Path, network: nn.Module, description: Description, training: Mapping[str, object]
) -> None:
    """Write the file that `gfra.receiver(path)` reads."""
    probe = {PROBE + name: values for name, values in description.probe.items()}
    stored = replace(description, probe={}).stored() | {"training": training}
    write_checkpoint(path, "receiver", network.state_dict() | probe, stored, FORMAT_VERSION)


def read_network(path: Path) -> tuple[dict[str, Tensor], Description]:
    """The weights and the description that `save_network` wrote."""
    tensors, stored = read_checkpoint(path, "receiver", FORMAT_VERSION)
    names = [name for name in tensors if name.startswith(PROBE)]
    probe = {name.removeprefix(PROBE): tensors.pop(name) for name in names}
    with reading(path, "a checkpoint of this architecture"):
        return tensors, Description.parse(stored | {"probe": probe})


def load_network(
    path: Path, steps: Steps, channel_prior: ChannelPrior | None = None
) -> tuple[Receiver, Description]:
    """The reverse of `save_network`."""
    tensors, description = read_network(path)
    return rebuilt(path, description, tensors, unshared(steps), channel_prior), description


def _differences(
    network: nn.Module, architecture: Architecture
) -> tuple[dict[str, nn.Module], dict[str, float | str]]:
    """The steps and the plain attributes in which a network is not what its architecture builds."""
    names = STEPS[architecture.algorithm]
    plain = architecture.assembled()
    own = {}
    for name in names:
        holder, built = (
            each.front if isinstance(each, Neural) and name == "kernel" else each
            for each in (network, plain)
        )
        step = dict(holder.named_children()).get(name)
        if step is not None and not _same_form(step, built.get_submodule(name)):
            own[name] = step
            setattr(built, name, step)
    usual = _settings(plain)
    changed = {
        name: value
        for name, value in _settings(network).items()
        if isinstance(value, int | float | str) and value != usual.get(name)
    }
    for name, value in changed.items():
        setattr(plain, name, value)
    require(
        _same_form(network, plain),
        "a checkpoint could not rebuild this network: it differs from its architecture in more "
        f"than its plain attributes and the steps {', '.join(names)}",
    )
    return own, changed


def _settings(module: nn.Module) -> dict[str, object]:
    public = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {name: value for name, value in public.items() if name not in _IDLE}


def _same_form(module: nn.Module, built: nn.Module) -> bool:
    """Whether a module is what the architecture built, but for the values of its weights."""
    if module is built:
        return True
    children = dict(module.named_children())
    theirs = dict(built.named_children())
    shapes = [{k: v.shape for k, v in each.state_dict().items()} for each in (module, built)]
    return (
        type(module) is type(built)
        and not is_hooked(module)
        and _settings(module) == _settings(built)
        and shapes[0] == shapes[1]
        and children.keys() == theirs.keys()
        and all(_same_form(child, theirs[name]) for name, child in children.items())
    )
