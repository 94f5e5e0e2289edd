"""What every group of settings can say about its own."""

from collections.abc import Iterable
from dataclasses import dataclass

from gfra_torch.core.errors import require


@dataclass(frozen=True, kw_only=True)
class Subject:
    """Some of a scenario's settings."""

    def setting(self, name: str) -> object:
        """The value of a setting that a user, a file or a table of checks names."""
        return getattr(self, name)

    def is_set(self, name: str) -> bool:
        """Whether a setting is away from its default."""
        value = self.setting(name)
        default = self.default(name)
        if default is None:
            return value is not None
        return isinstance(value, str) != isinstance(default, str) or bool(value != default)

    @classmethod
    def default(cls, name: str) -> object:
        """A setting's default in the group that introduced it, whatever a subclass makes of it."""
        return next(getattr(group, name) for group in cls.__mro__[::-1] if hasattr(group, name))

    def _require_unset(self, names: Iterable[str], when: str) -> None:
        for name in names:
            require(not self.is_set(name), f"{name} has no effect {when}")
