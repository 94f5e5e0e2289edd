"""Grant-free random access in cell-free massive MIMO. `__all__` is the public interface."""

import lazy_loader

__version__ = "1.5.0"

# Each name is imported on first use: `gfra --help` needs no PyTorch, and only training Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
