"""Pictures in Parquet files, as the Hugging Face hub keeps them: a file's bytes in each row."""

import io
import json
import re
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from hamgan.sources.labels import LABEL_COLUMNS, listed, no_labels, number_classes
from hamgan.sources.layouts import split_kind
from hamgan.sources.picture_stores import Store, is_picture
from hamgan.support.errors import InputError

_PARQUET = (".parquet", ".pq")
_KEPT_BYTES = 2**28  # of row groups, which can only be read whole
_README_PICTURES = 8  # A folder with more holds its images as files.
_READING = threading.Lock()


def parquet_of_images(path: Path, columns: list[str] | None) -> list[Path]:
    """Return this file, or those of this folder, if they are Parquet files of images.

    With `columns` that name no image, a file is a table.
    """
    files = [path] if path.suffix.lower() in _PARQUET and path.is_file() else []
    pictures = 0
    for name in Store(path).find() if path.is_dir() else []:
        if (pictures := pictures + is_picture(name)) > _README_PICTURES:
            return []
        files += [path / name] if name.lower().endswith(_PARQUET) else []
    files = [file for file in sorted(files) if _image_columns(file)]
    is_table = files and columns and not set(columns) & set(_image_columns(files[0]))
    return [] if is_table and path.is_file() else files


def _image_columns(path: Path) -> list[str]:
    """Return the columns that hold files: as bytes, or as {bytes, path}."""
    from pyarrow import types

    def holds_files(kind: Any) -> bool:
        if types.is_struct(kind):
            return kind.get_field_index("bytes") >= 0
        return bool(types.is_binary(kind) or types.is_large_binary(kind))

    with _opened(path) as file:
        return [field.name for field in file.schema_arrow if holds_files(field.type)]


class ParquetStore(Store):
    """The rows of one file, or of a folder's files. A name starts with its file's split."""

    def __init__(self, path: Path, files: list[Path], columns: list[str] | None = None) -> None:
        super().__init__(path)
        self.path = path.absolute()  # The hub's cache links each file to one named by its hash.
        held = _image_columns(files[0])
        chosen = columns or [name for name in held if name in ("image", "img")] or held
        if len(chosen) != 1 or chosen[0] not in held:
            raise InputError(
                f"{files[0]} has images in {listed(held)}. Name one, as in --data.columns "
                f'"[{held[0]}]".'
            )
        self._column, self._files = chosen[0], [file.absolute() for file in files]
        self._groups: dict[tuple[Path, int], Any] = {}
        #: By name: the file, the row group, the row within that, the size and the checksum.
        self._rows: dict[str, tuple[Path, int, int, int, int]] = {}
        for file in self._files:
            with _opened(file) as parquet:
                groups = range(parquet.num_row_groups)
            cells = (
                (g, row, cell) for g in groups for row, cell in enumerate(self._group(file, g))
            )
            for number, (group, row, cell) in enumerate(cells):
                if not (content := cell.as_py()):
                    raise InputError(
                        f"{file}, row {number} holds no image. If it has only paths, give the "
                        "images' folder as the source, and a file of classes as --data.labels."
                    )
                place = file, group, row, len(content), zlib.crc32(content)
                self._rows[self._name(file, number)] = place
        self._groups.clear()

    def names(self) -> list[str]:
        return list(self._rows)

    def labels(
        self, names: list[str], column: str | None
    ) -> tuple[dict[str, str], tuple[str, ...]]:
        """Return the class of each of these pictures that has one, and the classes in order."""
        found: dict[str, Any] = {}
        declared: dict[str, None] = {}
        for file in dict.fromkeys(self._rows[name][0] for name in names):
            with _opened(file) as parquet:
                named = _class_names(parquet.schema_arrow)
                own = self._label_column(file, parquet.schema_arrow.names, named, column)
                values = parquet.read([own])[own].to_pylist()
            if own in named:  # -1 stands for no class
                declared |= dict.fromkeys(named[own])
                values = list(map(dict(enumerate(named[own])).get, values))
            rows = ((self._name(file, k), value) for k, value in enumerate(values))
            found |= {name: value for name, value in rows if value is not None}
        found = {name: found[name] for name in names if name in found}
        if not found:
            raise no_labels(str(self.path), "Give a split that has them")
        classes, numbers = number_classes(list(found.values()), str(self.path))
        assert numbers is not None
        labels = {name: classes[k] for name, k in zip(found, numbers.tolist(), strict=True)}
        present = set(classes)
        return labels, tuple(name for name in declared | dict.fromkeys(classes) if name in present)

    def open(self, name: str) -> IO[bytes]:
        file, group, row, *_ = self._rows[name]
        return io.BytesIO(self._group(file, group)[row].as_py())

    def size(self, name: str) -> int:
        return self._rows[name][3]

    def checksum(self, name: str) -> int:
        return self._rows[name][4]

    def _name(self, file: Path, row: int) -> str:
        inner = file.name if file == self.path else file.relative_to(self.path).as_posix()
        split = next(filter(split_kind, re.split(r"[-/.]", inner)), "")
        return f"{split}/" * bool(split) + f"{inner.replace('/', ' ')}, row {row}"

    def _label_column(
        self, file: Path, held: list[str], named: dict[str, list[str]], wanted: str | None
    ) -> str:
        usual = [name for name in LABEL_COLUMNS if name in held][:1]
        likely = [wanted] if wanted else usual or list(named)
        if len(likely) == 1 and likely[0] in held:
            return likely[0]
        if not (others := [name for name in held if name != self._column]):
            raise no_labels(str(file))
        raise InputError(
            f"{file} has the columns {listed(others)}. Name that of the classes with "
            "--data.label_column, or train without classes."
        )

    def _group(self, file: Path, group: int) -> Any:
        from pyarrow import compute, types

        with _READING:
            if (file, group) not in self._groups:
                while sum(each.nbytes for each in self._groups.values()) > _KEPT_BYTES:
                    del self._groups[next(iter(self._groups))]
                with _opened(file) as parquet:
                    if self._column not in parquet.schema_arrow.names:
                        raise InputError(f"{file} has no column {self._column}. Move it elsewhere.")
                    cells = parquet.read_row_group(group, [self._column], use_threads=False)[0]
                is_struct = types.is_struct(cells.type)
                self._groups[file, group] = (
                    compute.struct_field(cells, "bytes") if is_struct else cells
                )
            return self._groups[file, group]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_groups": {}}


def _class_names(schema: Any) -> dict[str, list[str]]:
    """Return the names of each ClassLabel column, which `datasets` keeps in the file's metadata."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {key: each["names"] for key, each in features.items() if "names" in each}
    except (KeyError, TypeError, ValueError):
        return {}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except pyarrow.ArrowException as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Write it again.") from error
