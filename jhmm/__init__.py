"""Gaussian-mixture HMMs in JAX: ML and discriminative training, decoding and alignment.

The names in `__all__` are the public interface. They load on first use, so that the command line can
give help and score results without waiting for JAX. `__init__.pyi` says where each one lives.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
