"""The largest tables that are taken. Past these sizes the refusal comes at once."""

from hamgan.sources.sheets.advice import sentence
from hamgan.support.errors import InputError

FILE_BYTES = 2**30
ROWS = 10_000_000
COLUMNS = 2_000
CELLS = 100_000_000
CATEGORIES = 100_000  # in one column
WIDTH = 20_000  # numbers in a row, as the networks see it


def check_size(origin: str, rows: int, columns: int) -> None:
    for what, found, limit in ("rows", rows, ROWS), ("cells", rows * columns, CELLS):
        if found > limit:
            raise too_large(origin, what, limit)


def too_large(
    origin: str, what: str, limit: int, fix: str = "Give a random part of its rows"
) -> InputError:
    return InputError(
        f"{origin} has more than {limit:,} {what}, which is the limit. {sentence(fix)}"
    )
