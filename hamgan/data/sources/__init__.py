"""Readers that turn whatever `--data.source` names into samples for training."""

from hamgan.data.sources.opening import open_source
from hamgan.data.sources.source import Source
from hamgan.data.sources.stream import Stream

__all__ = ["Source", "Stream", "open_source"]
