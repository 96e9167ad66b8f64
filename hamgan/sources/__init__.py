"""Readers that turn whatever `--data.source` names into samples for training."""

from hamgan.sources.opening import open_source
from hamgan.sources.source import Source
from hamgan.sources.stream_reader import Stream

__all__ = ["Source", "Stream", "open_source"]
