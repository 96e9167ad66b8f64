import io
import json
import pickle

import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet

from hamgan import GANDataModule, HamganWarning, InputError
from tests.sources.pictures import classes_by_index, everything


def png(index):
    Image.new("L", (8, 8), 100 + index).save(file := io.BytesIO(), "png")
    return file.getvalue()


def write_shard(path, indices, labels):
    features = {"image": {"_type": "Image"}, "label": {"names": ["dog", "fox", "cat"]}}
    table = pa.table(
        {"image": [{"bytes": png(k), "path": None} for k in indices], "label": labels},
        metadata={"huggingface": json.dumps({"info": {"features": features}})},
    )
    path.parent.mkdir(exist_ok=True)
    parquet.write_table(table, path, row_group_size=2)
    return path


def test_a_set_from_the_hub(tmp_path, monkeypatch):
    monkeypatch.setattr("hamgan.sources.parquet_images._KEPT_BYTES", 0)
    first = write_shard(tmp_path / "data/train-00000-of-00002.parquet", [0, 1, 2], [2, 0, 2])
    write_shard(tmp_path / "data/train-00001-of-00002.parquet", [3], [0])
    write_shard(tmp_path / "data/test-00000-of-00001.parquet", [4], [-1])
    (tmp_path / "logo.png").write_bytes(png(9))
    with pytest.warns(HamganWarning, match="1 of the 5 images .* no class"):
        data = pickle.loads(pickle.dumps(GANDataModule(tmp_path, conditional=True)))
    assert data.spec.classes == ("dog", "cat")
    assert classes_by_index(data) == {0: "cat", 1: "dog", 2: "cat", 3: "dog"}
    assert GANDataModule(tmp_path, split="test").size == 1
    assert GANDataModule(first, image_size=4).spec.shape == (1, 4, 4)


def test_columns_are_chosen(tmp_path):
    columns = {"left": [png(0), png(1)], "right": [png(2), png(3)], "n": [10, 9], "x": [0.5, 1.0]}
    parquet.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"images in left, right.*--data\.columns"):
        GANDataModule(path)
    with pytest.raises(InputError, match=r"--data\.label_column"):
        GANDataModule(path, columns=["right"], conditional=True)
    data = GANDataModule(path, columns=["right"], conditional=True, label_column="n")
    assert (data.spec.classes, classes_by_index(data)) == (("9", "10"), {2: "10", 3: "9"})
    assert everything(GANDataModule(path, columns=["x"]))[0].tolist() == [[0.5], [1.0]]


@pytest.mark.parametrize(("cell", "message"), [(None, "holds no image"), (b"?", "cannot be read")])
def test_a_bad_row_is_named(tmp_path, cell, message):
    parquet.write_table(pa.table({"image": [png(0), cell]}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match=f"row 1 {message}"):
        GANDataModule(tmp_path / "a.parquet")
