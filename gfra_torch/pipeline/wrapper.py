"""A module that stands in front of others, and has their settings."""

from typing import ClassVar

from torch import nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped


class Wrapper(BaseModule):
    """Any public attribute that it lacks is read from, and set on, the modules within that have it.

    Only a class that is declared with `forwards=True` hands on what is set: the attributes of a
    user's subclass are its own.
    """

    _forwards: ClassVar[bool] = False

    def __init_subclass__(cls, forwards: bool = False, **others: object) -> None:
        super().__init_subclass__(**others)
        cls._forwards = forwards

    def _calls_own_code(self) -> bool:
        return True  # a front end is any function

    def _within(self) -> tuple[str, ...]:
        """The names of the submodules whose settings are its own too."""
        raise NotImplementedError

    def _owners(self, name: str) -> list[nn.Module]:
        if name.startswith("_") or name in self._within() or "_modules" not in self.__dict__:
            return []
        within = (self._modules.get(each) for each in self._within())
        return [each for each in within if each is not None and hasattr(each, name)]

    def __getattr__(self, name: str) -> Untyped:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if owners := self._owners(name):
                return getattr(owners[0], name)
            raise

    def __setattr__(self, name: str, value: Untyped) -> None:
        owners = self._owners(name) if self._forwards and name not in dir(self) else []
        for owner in owners:
            setattr(owner, name, value)
        if not owners:
            super().__setattr__(name, value)


class OverSlots(Wrapper):
    """A module that takes windows for consecutive slots, and remembers them."""


def require_memoryless(module: nn.Module, where: str) -> None:
    """Refuse a tracker for work that runs on other windows than the next slots."""
    require(
        not any(isinstance(part, OverSlots) for part in module.modules()),
        f"a Tracker takes each window for the next slot, so it cannot run within {where}",
    )
