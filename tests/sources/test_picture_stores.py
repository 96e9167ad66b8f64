import io
import pickle
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pytest
import torch
from PIL import Image

import hamgan
from hamgan.sources import open_source

RGBA = np.random.default_rng(0).integers(0, 256, (3, 4, 5, 4), np.uint8)
NAMES = ["cat/1.png", "cat/2.PNG", "dög/1.png"]


def png(values):
    Image.fromarray(values).save(file := io.BytesIO(), "png")
    return file.getvalue()


def packed(path, rename=str):
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for name, values in reversed([*zip(NAMES, RGBA, strict=True)]):
            archive.writestr(rename(name), png(values))
        for litter in "__MACOSX/cat/._1.png", "cat/.hidden.png", "notes.txt", "empty.png/":
            archive.writestr(litter, b"")
    return path


def pixels(source):
    samples = source.take(torch.arange(len(source)))[0]
    return source.spec.to_data_units(samples).movedim(1, 3).round().numpy()


@pytest.mark.parametrize("rename", [str, "all/pets/{}".format, lambda n: n.replace("/", "\\")])
def test_a_zip_file_is_the_folder_that_it_holds(tmp_path, rename):
    ZipFile(packed(tmp_path / "plain.zip")).extractall(tmp_path / "folder")
    folder = open_source(tmp_path / "folder", labelled=True, channels=4)
    source = open_source(packed(tmp_path / "a.ZIP", rename), labelled=True, channels=4)
    assert source.spec.classes == ("cat", "dög")
    assert source.fingerprint() == folder.fingerprint()
    assert (pixels(pickle.loads(pickle.dumps(source))) == RGBA).all()


def test_a_zip_file_that_cannot_be_read_says_why(tmp_path):
    whole = packed(path := tmp_path / "a.zip").read_bytes()
    flags = whole.index(b"PK\x01\x02") + 8
    for content, message in [
        (whole[:200], "damaged"),
        (whole[:60] + bytes(20) + whole[80:], "a.zip/dög/1.png cannot be read"),
        (whole[:flags] + b"\x01" + whole[flags + 1 :], "password"),
        (whole[: flags + 2] + b"\x09" + whole[flags + 3 :], "Unpack it"),
        (b"PK\x05\x06" + bytes(18), "holds no images"),
    ]:
        path.write_bytes(content)
        with pytest.raises(hamgan.InputError, match=message):
            open_source(path)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_picture_without_alpha_is_opaque(tmp_path, dtype):
    Image.fromarray(np.full((2, 2), np.iinfo(dtype).max // 5, dtype)).save(tmp_path / "a.png")
    white = np.iinfo(dtype).max
    assert (pixels(open_source(tmp_path, channels=4)) == [*[white // 5] * 3, white]).all()


@pytest.mark.parametrize(
    ("name", "dtype", "white", "wanted"),
    [
        ("a.tif", np.int32, 255, 255),
        ("a.tif", np.int32, 65535, 65535),
        ("a.tif", np.uint16, 255, 65535),
        ("a.pgm", np.int32, 255, 65535),  # written with 16 bits
    ],
)
def test_only_32_bit_integers_may_hold_8_bit_values(tmp_path, name, dtype, white, wanted):
    Image.fromarray(np.array([[0, white]], dtype)).save(tmp_path / name)
    assert pixels(source := open_source(tmp_path)).flatten().tolist() == [0, white]
    assert source.spec.scale == (wanted / 2,)
