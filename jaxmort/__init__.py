"""jaxmort: a differentiable mortality engine in JAX.

The public names are listed in `__init__.pyi` and load on first use, so that the command line's help
needs neither JAX nor pandas.
"""

import lazy_loader

from jaxmort import _source, _startup  # noqa: F401  (_source notes the state of the files as it loads)

__version__ = "0.1.0"

_startup.configure_jax_on_import()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
