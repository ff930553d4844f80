"""The Mortality container, its readers and the built-in samples."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"read": ["read_e0"]})
