"""TensorBoard event files that are written synchronously.

TensorBoard's own writer uses a thread, which answers a full disk with a traceback.
"""

import io
import time
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from hamgan.support.files import replacing, write_error

_SECONDS_BETWEEN_UPLOADS = 120


class EventFile:
    """An event file. With `first_step`, TensorBoard drops earlier files' events from there on."""

    def __init__(self, folder: Path, first_step: int | None = None) -> None:
        self.folder = folder
        self._begin()
        for _ in range(0 if first_step is None else 2):  # its server ignores a run's first start
            start = SessionLog(status=SessionLog.START)
            self.add_event(Event(wall_time=time.time(), step=first_step, session_log=start))

    def _begin(self) -> None:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)  # files are read in their names' order
        self.path = self.folder / f"events.out.tfevents.{seconds}.{nanoseconds:09d}"
        self._file = self._open()
        self._records = RecordWriter(self._file)
        self.add_event(Event(wall_time=seconds, file_version="brain.Event:2"))

    def _open(self) -> io.BufferedIOBase:
        return open(self.path, "wb")

    def add_event(self, event: Event) -> None:
        try:
            self._records.write(event.SerializeToString())
            self._file.flush()
        except OSError as error:
            raise write_error(self.path, error) from error

    def add_scalars(self, scalars: dict[str, float], step: int, wall_time: float) -> None:
        event = Event(wall_time=wall_time, step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self.add_event(event)

    def add_summary(self, summary: Summary) -> None:
        self.add_event(Event(wall_time=time.time(), summary=summary))

    def flush(self) -> None:
        """Do nothing, since every event is flushed as it is added."""

    def close(self) -> None:
        with suppress(OSError):  # add_event has reported it
            self._file.close()

    def get_logdir(self) -> str:
        return str(self.folder)


class UploadedEvents(EventFile):
    """For a URL. A bucket cannot append, so each upload is a new file of the events since."""

    def _open(self) -> io.BufferedIOBase:
        self._buffer, self._opened, self._has_news = io.BytesIO(), time.monotonic(), False
        return self._buffer

    def add_event(self, event: Event) -> None:
        super().add_event(event)
        self._has_news |= not event.file_version
        if time.monotonic() - self._opened > _SECONDS_BETWEEN_UPLOADS:
            self.flush()

    def flush(self) -> None:
        if self._has_news:
            # TensorBoard would read a partial file too, if "tfevents" were in its name.
            with replacing(self.path, partial_name=".events.partial") as file:
                file.write(self._buffer.getvalue())
            self._begin()

    def close(self) -> None:
        with suppress(OSError):  # the last checkpoint has uploaded them, or reported that it cannot
            self.flush()
