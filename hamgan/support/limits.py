"""Sizes far above real use. Past them hamgan refuses at once, before memory runs out."""

from hamgan.support.errors import InputError

CONFIG_BYTES = 4 * 2**20
CONFIG_DEPTH = 40
CONFIG_VALUES = 200_000  # with YAML aliases expanded
GRID_RUNS = 100_000  # settings times seeds, in one comparison
GENERATED_NUMBERS = 250_000_000  # 2 GB in float64


def check_generated(numbers: int, lower: str) -> None:
    if numbers > GENERATED_NUMBERS:
        raise InputError(
            f"This would generate {numbers:,} numbers; the limit is {GENERATED_NUMBERS:,}. "
            f"Lower {lower}."
        )
