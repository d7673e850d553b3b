"""Stochastic approximation for PyTorch. The public API is the names in `__init__.pyi`."""

import lazy_loader as _lazy_loader

# Each name loads when first used, since Lightning imports this package into every program.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
