"""Train GANs and other smooth games with Hamiltonian gradient methods.

The public names are listed in __init__.pyi. They load on first use, so that `hamgan --help` and
`hamgan list` need not import torch.
"""

import sys

# `python -m hamgan` puts the working folder on the path, where any file could pass for a library.
_is_command = sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("hamgan", "-mhamgan")
if _is_command and not sys.flags.safe_path:
    del sys.path[0]

import lazy_loader  # noqa: E402

from hamgan.support.legacy import MovedModules  # noqa: E402
from hamgan.support.working_folder import install_finder  # noqa: E402

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())
install_finder()  # a worker process needs the user's own files too
