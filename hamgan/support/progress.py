"""The progress bar that every long piece of work shows."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(**options: Any) -> tqdm:
    # A log file gets a line now and then, not five a second.
    return tqdm(mininterval=0.2 if sys.stderr.isatty() else 20, dynamic_ncols=True, **options)
