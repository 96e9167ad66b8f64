"""Reads a file of image names and labels, and matches its rows with the images by name."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unicodedata import normalize

from hamgan.sources.labels import LABEL_COLUMNS, listed, no_labels
from hamgan.sources.picture_stores import PictureFile, Store, ZipStore, is_picture
from hamgan.sources.sheets.csv_text import Row, decode, split_rows
from hamgan.sources.sheets.frames import read_parquet, workbook_rows
from hamgan.sources.source import spread
from hamgan.support.errors import InputError, nearest, warn

_MISSING = re.compile(r"|NA|(?i:n/a|nan|null|#n/a|#[a-z/0]+[!?])")
_WHOLE = re.compile(r"(-?\d+)[.,]00?")  # as pandas writes a column with gaps
_CAPTIONS = ("text", "caption", "prompt")
_PROBED_ROWS = 1000


class LabelFile:
    """A table with a column that names images. The images tell which column, and any header."""

    def __init__(
        self, file: PictureFile, store: Store, names: list[str], encoding: str | None
    ) -> None:
        self._file, self._images = file, _Images(store, names, file)
        for rows in _tables(file, encoding):
            if (column := self._name_column(rows)) is not None:
                break
        else:
            raise InputError(
                f"No row of {file} names an image in {store.path}, such as {names[0]}, beside a "
                "label. Give each image a row with its file's name and its class."
            )
        self._names = column
        self._header, self._rows = self._split_header(rows)

    @classmethod
    def if_labels(
        cls, file: PictureFile, store: Store, names: list[str], encoding: str | None, optional: bool
    ) -> "LabelFile | None":
        """Read a data set's own file. An optional one counts only if it plainly has classes."""
        if file.name.endswith("dataset.json"):
            with _local(file) as path:
                content = _parsed(decode(path, encoding), file)
            if not isinstance(content, dict) or "labels" not in content:
                return None
            if not content["labels"]:
                raise no_labels(str(file), "Its folders are only shards. Give --data.labels")
            optional = False
        try:
            found = cls(file, store, names, encoding)
        except InputError:
            if optional:
                return None
            raise
        return None if optional and found._usual_column() is None else found

    def __str__(self) -> str:
        return str(self._file)

    def labels(self, column: str | None) -> dict[str, str]:
        """Return the class of each image that has one."""
        names = [row.cells[self._names] for row in self._rows]
        matches = self._images.match(names)
        used = [(row, found) for row, found in zip(self._rows, matches, strict=True) if found]
        labels = self._labels([row for row, _ in used], column)
        chosen: dict[str, tuple[bool, str, int]] = {}
        for (row, (image, *others)), label in zip(used, labels, strict=True):
            where, name = f"{self}, row {row.line}", row.cells[self._names]
            if others:
                raise InputError(
                    f"{where}: {name} could be {image} or {others[0]}. Give the names with their "
                    "folders and suffixes, or choose a folder with --data.source or --data.split."
                )
            if label is None:
                continue
            is_exact = image.rpartition("/")[2] == _parts(name)[-1]
            was_exact, earlier, line = chosen.setdefault(image, (is_exact, label, row.line))
            if is_exact > was_exact:
                chosen[image] = is_exact, label, row.line
            elif is_exact == was_exact and label != earlier:
                raise InputError(
                    f"{where} gives {image} the class {label}, but row {line} gives it {earlier}. "
                    "An image has one class: remove one row."
                )
        if extra := [name for name, found in zip(names, matches, strict=True) if not found]:
            warn(f"{len(extra):,} rows of {self} name no image that is used, such as {extra[0]}.")
        self._warn_if_doubtful([label for _, label, _ in chosen.values()])
        return {image: label for image, (_, label, _) in chosen.items()}

    def _warn_if_doubtful(self, labels: list[str]) -> None:
        classes, alike = sorted(set(labels)), defaultdict(list)
        for name in classes:
            alike[normalize("NFKC", name).casefold().rstrip(".")].append(name)
        words = [label for label in labels if not re.fullmatch(r"-?\d+", label)]
        if len(classes) == len(labels) > 20:
            warn(f"{self} gives each image a class of its own. Is --data.label_column right?")
        elif twins := next((names for names in alike.values() if names[1:]), None):
            warn(f"{self} has the classes {listed(twins)}. If they are one, spell them alike.")
        elif 0 < 5 * len(words) <= len(labels):
            warn(f"{self} has the class {words[0]!r} among numbers. If it is a typo, correct it.")

    def _name_column(self, rows: list[Row]) -> int | None:
        """Row numbers and labels may equal the names of numbered images, so suffixes count most."""
        rows = [row for row in rows if row.cells[1:]]
        for probed in [rows[k] for k in spread(len(rows), _PROBED_ROWS)], rows:
            hits: dict[int, set[str]] = defaultdict(set)
            for row in probed:
                for index, cell in enumerate(row.cells):
                    if self._images.knows(cell):
                        hits[index].add(cell)
            if len(hits) > 1 and rows[0].cells[0] == "" and rows[0].cells[2:]:
                hits.pop(0, None)  # the row numbers of pandas and R
            if hits:
                return max(
                    sorted(hits), key=lambda k: (any(map(is_picture, hits[k])), len(hits[k]))
                )
        return None

    def _split_header(self, rows: list[Row]) -> tuple[list[str], list[Row]]:
        def names_an_image(row: Row) -> bool:
            cell = "".join(row.cells[self._names : self._names + 1])
            return bool(row.cells[1:]) and (is_picture(cell) or self._images.knows(cell))

        start = next(index for index, row in enumerate(rows) if names_an_image(row))
        above = [row.cells for row in rows[:start] if any(row.cells[1:])]  # A title is one cell.
        header = max(above, key=lambda cells: sum(map(bool, cells)), default=[])
        widths = Counter(_filled_width(row.cells) for row in rows[start:] if names_an_image(row))
        width = max(len(header) or widths.most_common(1)[0][0], self._names + 1, 2)
        for row in rows[start:]:
            if _filled_width(row.cells) > width and names_an_image(row):
                raise InputError(
                    f"{self}, row {row.line} has more than the {width} cells of the others. "
                    "Put quotes around a name that holds a comma or a space."
                )
        header = header + [f"column_{index + 1}" for index in range(len(header), width)]
        return header, [Row(line, [*cells, *[""] * width][:width]) for line, cells in rows[start:]]

    def _usual_column(self) -> int | None:
        return next((k for name in LABEL_COLUMNS if (k := self._column(name)) is not None), None)

    def _column(self, name: str) -> int | None:
        found = (k for k, own in enumerate(self._header) if own.casefold() == name.casefold())
        return next((index for index in found if index != self._names), None)

    def _labels(self, rows: list[Row], column: str | None) -> list[str | None]:
        others = [
            index
            for index, name in enumerate(self._header)
            if index != self._names
            and name.casefold() not in _CAPTIONS
            and (name or len(self._header) == 2)
            and any(row.cells[index] for row in rows)
        ]
        index = self._usual_column() if column is None else self._column(column)
        if index is None and column is None and len(others) == 1:
            index = others[0]
        if index is not None:
            return [self._class_name(row, index) for row in rows]
        choices = [self._header[index] for index in others]
        if column is None and not choices:
            raise no_labels(str(self), "Give it a column of classes")
        marks = [[re.sub(r"\.0+$", "", row.cells[k]) for k in others] for row in rows]
        if column is None and all(m.count("1") == 1 == len(m) - m.count("0") for m in marks):
            return [choices[each.index("1")] for each in marks]  # one-hot
        cause = "has several columns" if column is None else f"has no column {column!r}"
        raise InputError(
            f"{self} {cause}. {nearest(column, choices)}Name that of the classes with "
            f"--data.label_column: one of {listed(choices)}."
        )

    def _class_name(self, row: Row, index: int) -> str | None:
        label = normalize("NFC", row.cells[index])
        if _MISSING.fullmatch(label):
            return None
        if whole := _WHOLE.fullmatch(label):
            return whole[1]
        if re.fullmatch(r"-?\d*[.,]\d+([eE][-+]?\d+)?|\[.*\]", label):
            raise InputError(
                f"{self}, row {row.line}: {label:.40} is no class. Labels must be whole numbers or "
                "names, one for each image."
            )
        return label


class _Images:
    """Finds images by name, with or without their folders, suffixes, capitals and leading zeros."""

    def __init__(self, store: Store, names: list[str], file: PictureFile) -> None:
        self._root = _loose(store.path.as_posix() + "/")[:-1]
        # Names are first taken to start from the file's own folder, and from the source.
        self._starts = [_loose((file.store.path / file.name).as_posix())[:-1], self._root]
        self._by_end: dict[tuple[str, ...], list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        for name in names:
            path = self._root + _loose(name)
            for end in {path[-1:], path[-2:]}:
                self._by_end[end].append((name, path))

    def knows(self, name: str) -> bool:
        return _loose(name)[-1:] in self._by_end

    def match(self, names: list[str]) -> list[list[str]]:
        """Return the images that each name could mean."""
        found = [self._ending_in(name, _loose(name)) for name in names]
        # Only if the files have moved: otherwise test/1.png is not train/1.png.
        for depth in 2, 1:
            if not any(found):
                found = [self._ending_in(name, _loose(name)[-depth:]) for name in names]
        return found

    def _ending_in(self, name: str, end: tuple[str, ...]) -> list[str]:
        found = [each for each in self._by_end.get(end[-2:], []) if each[1][-len(end) :] == end]
        if len(found) > 1:
            base = _parts(name)[-1]
            found = [each for each in found if each[1][: -len(end)] in self._starts] or found
            found = [e for e in found if base in _spellings(_parts(e[0])[-1])] or found
        return [image for image, _ in found]


def _spellings(base: str) -> tuple[str, str]:
    return base, base.rpartition(".")[0]


def _parts(name: str) -> list[str]:
    parts = normalize("NFC", name).replace("\\", "/").split("/")
    return [part for part in parts[:-1] if part not in ("", ".", "..")] + parts[-1:]


def _loose(name: str) -> tuple[str, ...]:
    *folders, base = _parts(name.casefold())
    stem = base.rpartition(".")[0] if is_picture(base) else base
    if whole := _WHOLE.fullmatch(stem):
        stem = whole[1]
    return *folders, (stem.lstrip("0") or "0") if stem.isdecimal() else stem


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _tables(file: PictureFile, encoding: str | None) -> Iterator[list[Row]]:
    """Yield the file's rows, in each way that they could be split."""
    suffix = Path(file.name).suffix.lower()
    with _local(file) as path:
        if suffix in (".xlsx", ".xlsm", ".xls", ".ods"):
            yield workbook_rows(path, None)
        elif suffix in (".parquet", ".pq"):
            yield _json_rows(read_parquet(path).to_dict("records"))
        elif suffix == ".json":
            yield _json_rows(_parsed(decode(path, encoding), file))
        elif suffix in (".jsonl", ".ndjson"):
            numbered = enumerate(decode(path, encoding).split("\n"), 1)
            yield _json_rows([_parsed(v, f"{file}, line {k}") for k, v in numbered if v.strip()])
        else:
            text = decode(path, encoding)
            lines = [line for line in text[: 2**16].split("\n") if line.strip()]
            shares = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
            for mark in *sorted(filter(shares.get, shares), key=lambda m: -shares[m]), " ":
                yield split_rows(text, path, mark, None)[0]


def _parsed(text: str, origin: object) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"{origin} is not JSON ({error}). Correct it.") from error


def _json_rows(content: Any) -> list[Row]:
    """Take records, [name, label] pairs, or a mapping from names to labels."""
    if isinstance(content, dict):
        content = content.get("labels", content)
    items = [*content.items()] if isinstance(content, dict) else content
    if not isinstance(items, list):
        return []
    if all(isinstance(item, dict) for item in items):
        keys = list(dict.fromkeys(key for item in items for key in item))
        rows = [(0, keys), *enumerate(([item.get(key) for key in keys] for item in items), 1)]
    else:
        rows = [
            (k, list(item)) for k, item in enumerate(items, 1) if isinstance(item, list | tuple)
        ]
    return [Row(number, [*map(_as_cell, cells)]) for number, cells in rows]


def _as_cell(value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else str(value).strip()


@contextmanager
def _local(file: PictureFile) -> Iterator[Path]:
    """The readers of tables need a path, which the member of a zip file lacks."""
    if not isinstance(file.store, ZipStore):
        yield file.store.path / file.name
        return
    with TemporaryDirectory() as folder, file.open() as member:
        (path := Path(folder, Path(file.name).name)).write_bytes(member.read())
        yield path
