"""Imports a command's heavy half."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def loaded(name: str) -> ModuleType:
    """Collections during torch's import find nothing, and take a sixth of its time."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(f"hamgan.cli.{name}")
    gc.disable()
    try:
        return import_module(f"hamgan.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()
