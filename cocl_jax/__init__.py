"""Long-tailed classification that can say "unknown": COCL (AAAI 2024) in JAX.

The names in `__init__.pyi` are the public interface, which docs/api.md describes. The rest may
change. Each is imported on first use, so that `cocl --help` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
