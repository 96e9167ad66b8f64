"""Imports the part of a command that needs torch."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def loaded(name: str) -> ModuleType:
    """Import a module with the garbage collector off, which saves a sixth of torch's import."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(f"hamgan.cli.{name}")
    gc.disable()
    try:
        return import_module(f"hamgan.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()
