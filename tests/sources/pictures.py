"""Writes small sets of pictures, each of one grey that tells which it is."""

import numpy as np
from PIL import Image


def write(folder, names):
    """The picture at index k has the grey 100 + k."""
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), 100 + index).save(folder / name)
    return folder


def everything(data):
    """The samples in the data's own units, and any labels or conditions as training sees them."""
    samples, _, *second = data.take(np.arange(data.size))
    return data.spec.to_data_units(samples).numpy(), *second


def classes_by_index(data):
    """The class of each picture from `write`."""
    samples, labels = everything(data)
    indices = samples[:, 0, 0, 0].round().astype(int) - 100
    return {int(k): data.spec.classes[label] for k, label in zip(indices, labels, strict=True)}
