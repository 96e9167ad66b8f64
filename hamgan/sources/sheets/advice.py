"""Options for messages, spelt so that they work when they are pasted into a shell."""

import re
from collections.abc import Mapping

from hamgan.support.terminal import quoted

_YAML_WORDS = ("true", "false", "yes", "no", "on", "off", "null", "y", "n")


def types_option(types: Mapping[str, str]) -> str:
    pairs = ", ".join(f"{_scalar(name)}: {_scalar(kind)}" for name, kind in types.items())
    return f"--data.types {quoted(f'{{{pairs}}}')}"


def _scalar(word: str) -> str:
    """Quote a word for YAML, unless it can only be read as itself."""
    if re.fullmatch(r"[^\W\d]\w*( \w+)*", word) and word.lower() not in _YAML_WORDS:
        return word
    return "'" + word.replace("'", "''") + "'"


def sentence(text: str) -> str:
    """End it with a full stop, unless that would be pasted along with an option."""
    return text if text.endswith(('}"', "}'")) else f"{text}."
