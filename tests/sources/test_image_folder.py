import pickle
import shutil
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from hamgan.sources import image_folder, open_source
from hamgan.support.errors import InputError


def pixels(source):
    return source.spec.to_data_units(source.take(torch.arange(len(source)))[0]).numpy()


def save(path, mode="RGB", colour="red", size=(4, 4)):
    path.parent.mkdir(exist_ok=True)
    Image.new(mode, size, colour).save(path)


@pytest.mark.parametrize(
    ("name", "mode", "colour", "expected"),
    [
        ("a.PNG", "L", 100, [100]),
        ("a.png", "1", 1, [255]),
        ("a.png", "I;16", 1000, [1000]),
        ("a.pgm", "I;16", 1000, [1000]),
        ("a.png", "LA", (0, 0), [255]),
        ("a.png", "RGBA", (255, 0, 0, 51), [255, 204, 204]),
        ("a.Gif", "P", (10, 20, 30), [10, 20, 30]),
        ("a.tif", "CMYK", (255, 0, 0, 0), [0, 255, 255]),
        ("a.JPEG", "RGB", (128, 128, 128), [128, 128, 128]),
    ],
)
@pytest.mark.parametrize("image_size", [None, 2])
def test_modes(tmp_path, name, mode, colour, expected, image_size):
    save(tmp_path / name, mode, colour)
    channels = len(expected) if "A" in mode else None
    values = pixels(open_source(tmp_path, image_size=image_size, channels=channels))
    assert values[0, :, 1, 1] == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("name", ["a.png", "a.tiff", "a.jpg"])
def test_exif_rotation(tmp_path, name):
    stored = np.zeros((8, 16), np.uint8)
    stored[:, :8] = 255
    exif = Image.Exif()
    exif[274] = 6  # Shown a quarter turn clockwise.
    Image.fromarray(stored).save(tmp_path / name, exif=exif)
    assert np.allclose(pixels(open_source(tmp_path))[0, 0], np.rot90(stored, -1), atol=2)


def test_a_wide_picture_is_cropped_not_squeezed(tmp_path):
    stored = np.zeros((4, 12), np.uint8)
    stored[:, 4:8] = 255
    Image.fromarray(stored).save(tmp_path / "a.png")
    assert np.allclose(pixels(open_source(tmp_path, image_size=4)), 255)


def test_classes_mixed_sizes_and_stray_files(tmp_path):
    save(tmp_path / "dog/a.png", "L", 51, (9, 5))
    save(tmp_path / "cat/b.png")
    save(tmp_path / ".cache/c.png")
    (tmp_path / "cat/._b.png").write_text("stray")
    (tmp_path / "notes.txt").write_text("stray")
    (tmp_path / "cat/loop").symlink_to(tmp_path)
    source = pickle.loads(pickle.dumps(open_source(tmp_path, labelled=True)))
    assert (source.spec.shape, source.spec.classes) == ((3, 64, 64), ("cat", "dog"))
    assert np.allclose(pixels(source).mean((2, 3)), [[255, 0, 0], [51, 51, 51]])
    assert source.take(torch.tensor([1, 0]))[1].tolist() == [1, 0]
    save(tmp_path / "loose.png")
    with pytest.raises(InputError, match=r"loose\.png has no class"):
        open_source(tmp_path, labelled=True)


def test_a_fingerprint_survives_a_move(tmp_path):
    save(tmp_path / "a/1.bmp")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    save(tmp_path / "c/1.bmp", colour="blue")
    a, b, c = (open_source(tmp_path / name).fingerprint() for name in "abc")
    assert a == b != c


@pytest.mark.parametrize("kept", [0, 60])
def test_a_broken_picture_is_named(tmp_path, kept):
    path = tmp_path / "broken.png"
    Image.effect_noise((16, 16), 50).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"broken\.png cannot be read"):
        pixels(open_source(tmp_path))


@pytest.mark.parametrize("side", [13_000, 100_000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    path = tmp_path / "huge.png"
    save(path)
    png = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    path.write_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    with pytest.raises(InputError, match=r"huge\.png has over 150,000,000 pixels"):
        open_source(tmp_path)


def test_colour_is_not_lost_in_a_folder_presumed_grey(tmp_path, monkeypatch):
    monkeypatch.setattr(image_folder, "HEADERS_READ", 2)
    for name, mode in [("a", "L"), ("b", "RGB"), ("c", "L")]:
        save(tmp_path / f"{name}.png", mode)
    with pytest.raises(InputError, match=r"b\.png is in colour"):
        pixels(open_source(tmp_path))
    assert np.allclose(pixels(open_source(tmp_path, channels=1)), 76)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no images"), ({"image_size": 5000}, "1 to 4096"), ({"channels": 2}, "1, 3")],
)
def test_refusals(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        open_source(tmp_path, **options)
