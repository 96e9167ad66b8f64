"""What networks, monitors and sampling need to know about a GAN's data, without the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from hamgan.support.errors import InputError


@dataclass(frozen=True)
class DataSpec:
    """Describes samples as training sees them. Checkpoints store it.

    Attributes:
        shape: The shape of one sample. Images are (channels, height, width).
        image: Whether a sample is a picture.
        bounded: Whether every value lies in [-1, 1], so that a generator can end in tanh.
        offset: With `scale`, the way back to the data's own units: value * scale + offset.
            One number for all values, or one for each along a sample's last axis.
        scale: See `offset`. It is 0 for a constant column.
        columns: The column names of a table.
        classes: The class names, by label. Empty where there are none.
        class_column: The name of a table's column of classes, where it has one.
        modes: The centres of a synthetic mixture.
        mode_deviation: The standard deviation of each of those modes.
        stored_as: How the data itself lays a sample out, where that is not `shape`: "hw" for a
            picture with no channel axis, "hwc" for channels last, "scalar" for a bare number.
        condition: For pairs, the spec of the conditions.
        resample: How image files were resized, "bicubic" or "nearest". Empty for other data.
    """

    shape: tuple[int, ...]
    image: bool = False
    bounded: bool = False
    offset: tuple[float, ...] = (0.0,)
    scale: tuple[float, ...] = (1.0,)
    columns: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    class_column: str = ""
    modes: tuple[tuple[float, ...], ...] = ()
    mode_deviation: float = 0.0
    stored_as: str = ""
    condition: "DataSpec | None" = None
    resample: str = ""

    def __post_init__(self) -> None:
        # A checkpoint holds only plain values, so lists, arrays and tensors become tuples of them.
        kinds = {"shape": int, "offset": float, "scale": float, "columns": str, "classes": str}
        for name, kind in kinds.items():
            given = getattr(self, name)
            values = given if isinstance(given, list | tuple) else np.ravel(given)
            object.__setattr__(self, name, tuple(map(kind, values)))
        if {len(self.offset), len(self.scale)} - {1, *self.shape[-1:]}:
            raise InputError(
                "offset and scale must each be one number, or one for each entry along the last "
                f"axis of the shape {self.shape}."
            )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "DataSpec":
        """Invert `dataclasses.asdict`."""
        inner = values.get("condition")
        return cls(**{**values, "condition": cls.from_dict(inner) if inner else None})

    def to_data_units(self, samples: Tensor) -> Tensor:
        """Undo the scaling and layout, in float64 so that a large offset keeps its digits."""
        samples = samples.cpu().double()
        samples = samples * samples.new_tensor(self.scale) + samples.new_tensor(self.offset)
        if self.stored_as == "hwc":
            return samples.movedim(-3, -1).contiguous()
        if self.stored_as == "hw":
            return samples.squeeze(-3)
        return samples.squeeze(-1) if self.stored_as == "scalar" else samples
