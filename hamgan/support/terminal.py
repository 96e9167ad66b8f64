"""Text that survives any terminal: its encoding, and its shell's quotes."""

import io
import os
import re
import shlex
import sys
from pathlib import PurePath


def quoted(word: str | PurePath) -> str:
    """One argument of a command, to paste into bash, cmd.exe or PowerShell.

    All three take double quotes, and Windows takes / in a path. cmd.exe keeps single quotes.
    """
    text = word.as_posix() if isinstance(word, PurePath) else word
    if re.fullmatch(r"[\w./:=+-]+", text):
        return text
    if not re.search(r'["$`!\\]', text):
        return f'"{text}"'
    if sys.platform != "win32":  # No spelling of those characters suits every shell.
        return shlex.quote(text)
    escaped = re.sub(r'(\\*)("|$)', lambda m: m[1] * 2 + (m[2] and '\\"'), text)
    return f'"{escaped}"'


def print_any_character() -> None:
    """Windows writes to a file or a pipe in a code page such as cp1252, which has no ξ or ∇."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            encoding = stream.encoding if is_chosen else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
