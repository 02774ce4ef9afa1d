"""From what users have to what the solvers need: ``read`` -> ``Dataset`` -> ``Design``."""

import lazy_loader

# Loaded on first use, so that the command line can list the options without NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
