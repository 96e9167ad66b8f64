"""Train GANs and other smooth games with Hamiltonian gradient methods.

The public names are listed in __init__.pyi. They load on first use, so that `hamgan --help` and
`hamgan list` need not import torch.
"""

import sys

import lazy_loader

from hamgan.support.legacy import MovedModules

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())
