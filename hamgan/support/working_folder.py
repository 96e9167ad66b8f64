"""Imports the user's own files from the working folder, and no other file there.

On `sys.path`, the folder would answer every library's imports too, so that a `tqdm.py` which came
with someone's checkpoint would run. Here it gives only the modules that have been allowed, and
those that their own code imports.
"""

import inspect
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec

#: The allowed modules, each as FOLDER/NAME. They are in the environment for worker processes.
_ALLOWED = "HAMGAN_OWN_MODULES"


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if path is not None or not (allowed := _allowed()):
            return None
        is_allowed = os.path.abspath(name) in allowed
        folder = os.getcwd() if is_allowed else _folder_of_importer(allowed)
        if spec := folder and _spec_in(folder, name):
            _add(os.path.join(folder, name))
        return spec or None


def install_finder() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder())


def allow(dotted_name: str) -> None:
    """Let the module that this name begins with be imported from the working folder."""
    name = dotted_name.partition(".")[0]
    if name not in sys.modules and _spec_in(os.getcwd(), name):
        install_finder()
        _add(os.path.abspath(name))


def location_of(dotted_name: str) -> str | None:
    """The file or folder of the module that this name begins with. Nothing is imported."""
    name = dotted_name.partition(".")[0]
    if (module := sys.modules.get(name)) is not None:
        origin, folders = vars(module).get("__file__"), vars(module).get("__path__")
    elif spec := _spec_in(os.getcwd(), name) or find_spec(name):
        origin, folders = spec.origin, spec.submodule_search_locations
    else:
        return None
    return os.path.realpath(next(iter(folders or ()), origin) or name)


def _spec_in(folder: str, name: str) -> ModuleSpec | None:
    spec = PathFinder.find_spec(name, [folder])
    is_bare_folder = spec is not None and spec.origin is None
    # As in Python, a folder without __init__.py gives way to an installed package.
    return None if is_bare_folder and PathFinder.find_spec(name) else spec


def _folder_of_importer(allowed: list[str]) -> str | None:
    """The folder of the code that is importing, if that is an allowed module."""
    frame = inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).startswith((__name__, "importlib")):
        frame = frame.f_back
    file = str(frame and frame.f_globals.get("__file__"))
    own = (each for each in allowed if file.startswith((f"{each}.", f"{each}{os.sep}")))
    return next(map(os.path.dirname, own), None)


def _allowed() -> list[str]:
    return os.environ.get(_ALLOWED, "").splitlines()


def _add(module: str) -> None:
    os.environ[_ALLOWED] = "\n".join(dict.fromkeys([*_allowed(), module]))
