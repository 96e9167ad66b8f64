"""No value of an image is lost without a word, on its way in or out."""

import struct

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, ImageOps
from torch.utils.data import TensorDataset

import hamgan
from hamgan import GANDataModule, HamganWarning, InputError
from hamgan.sampling.files import Chunk
from hamgan.sampling.folders import write_images
from hamgan.sources.pairs import read_conditions
from tests.sources.pictures import everything

RAMP = np.arange(64).reshape(8, 8)


def save(path, values, **options):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(values).save(path, **options)
    return path.parent


def tiff(path, values, photometric=1, extra=None):
    """An uncompressed TIFF of any type of pixel, from the format's specification."""
    height, width, bands = np.atleast_3d(values).shape
    tags = {256: width, 257: height, 258: 8 * values.itemsize, 259: 1, 262: photometric, 273: 8}
    tags |= {277: bands, 278: height, 279: values.nbytes} | ({} if extra is None else {338: extra})
    tags[339] = "uif".index(values.dtype.kind) + 1
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    head = b"II*\0" + struct.pack("<I", 8 + values.nbytes)
    path.write_bytes(head + values.tobytes() + struct.pack("<H", len(tags)) + entries + bytes(4))
    return path.parent


@pytest.mark.parametrize(
    "values",
    [
        (1001 * RAMP).astype("<u2"),
        (1001 * RAMP - 32000).astype("<i2"),
        (4 * RAMP - 128).astype("i1"),
        (RAMP / 50 - 0.25).astype("<f4"),
    ],
    ids=lambda values: values.dtype.name,
)
def test_samples_are_in_the_units_of_the_files(tmp_path, values):
    data = GANDataModule(tiff(tmp_path / "a.tif", values))
    assert everything(data)[0][0, 0] == pytest.approx(values, abs=0.01)
    assert 0.9 < data.take(np.arange(1))[0].abs().max() < 1.1


def test_depths_may_be_mixed_but_types_may_not(tmp_path):
    save(tmp_path / "a.png", np.full((8, 8), 255, np.uint8))
    save(tmp_path / "b.png", np.full((8, 8), 65535, np.uint16))
    assert (everything(GANDataModule(tmp_path))[0] == 65535).all()
    with pytest.raises(InputError, match="uint8, among images of int16"):
        GANDataModule(tiff(tmp_path / "c.tif", RAMP.astype("<i2")))


def test_a_dark_picture_of_32_bit_integers_stays_dark(tmp_path):
    save(tmp_path / "a.tif", RAMP.astype(np.int32))
    save(tmp_path / "b.tif", 1000 * RAMP.astype(np.int32))
    assert everything(GANDataModule(tmp_path))[0].max((1, 2, 3)).round().tolist() == [63, 63000]


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda f: save(f / "a.png", (65 * RAMP).astype(np.uint16)), [0, 4095]),
        (lambda f: tiff(f / "a.tif", (65 * RAMP - 1024).astype("<i2")), [-1024, 4095]),
        (lambda f: save(f / "a.png", np.where(RAMP, RAMP % 4, 255).astype(np.uint8)), [0, 3]),
        (lambda f: (RAMP % 2).astype(np.uint8).reshape(2, 1, 2, 4, 4), [0, 1]),
    ],
)
def test_a_narrow_range_is_said_and_the_advice_works(tmp_path, make, advice):
    source = make(tmp_path)
    with pytest.warns(HamganWarning, match=r'value_range "\[{},{}\]"'.format(*advice)):
        plain = GANDataModule(source)
    data = GANDataModule(source, value_range=advice)
    assert everything(data)[0] == pytest.approx(everything(plain)[0].clip(*advice), abs=0.01)
    seen = data.take(np.arange(1))[0]
    assert -1 <= seen.min() < -0.99 and 0.5 < seen.max() <= 1
    assert data.fingerprint() != plain.fingerprint()


def test_bytes_of_attributes():
    flags = torch.tensor([[0, 1], [1, 0]], dtype=torch.uint8)
    pairs = TensorDataset(torch.eye(2), flags)
    with pytest.warns(HamganWarning, match=r"conditions hold values from 0 to 1.*condition_range"):
        GANDataModule(pairs, conditional="paired")
    data = GANDataModule(pairs, conditional="paired", condition_range=[0, 1])
    assert everything(data)[1].flatten().tolist() == pytest.approx([-1, 1, 1, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("wine", {"value_range": [0, 1]}),
        ("digits", {"value_range": [1, 0]}),
        ("digits", {"condition_range": [0, 1]}),
    ],
)
def test_a_range_that_makes_no_sense(source, options):
    with pytest.raises(InputError, match=next(iter(options))):
        GANDataModule(source, **options)


@pytest.mark.parametrize("values", [[0, 60], [0, 255], [[0, 0, 9], [128, 64, 128]]])
def test_a_label_map_keeps_its_labels(tmp_path, values):
    regions = np.array(values, np.uint8)[(np.add.outer(*[np.arange(50)] * 2) > 40).astype(int)]
    save(tmp_path / "a.png", regions)
    for resample, keeps in (None, True), ("bicubic", False):
        found = everything(GANDataModule(tmp_path, image_size=16, resample=resample))[0].round()
        assert (set(found.flat) == set(np.ravel(values))) == keeps


def test_the_thin_lines_of_a_drawing_are_blended(tmp_path):
    save(tmp_path / "a.png", 255 * np.eye(64, k=2, dtype=np.uint8))
    found = everything(GANDataModule(tmp_path, image_size=16))[0]
    assert found.mean() == pytest.approx(255 * 62 / 64**2, rel=0.2)


def test_conditions_for_sampling_have_the_range_and_the_filter_of_training(tmp_path):
    labels = np.kron(RAMP % 7, np.ones((3, 3))).astype(np.uint8)
    save(tmp_path / "input/a.png", labels)
    save(tmp_path / "target/a.png", 40 * labels)
    data = GANDataModule(tmp_path, conditional="paired", image_size=16, condition_range=[0, 6])
    found = read_conditions(tmp_path, data.spec.condition).take(torch.tensor([0]))[0]
    assert torch.equal(found, everything(data)[1])
    assert (3 * found + 3).round(decimals=3).unique().tolist() == list(range(7))
    save(tmp_path / "new/a.png", np.zeros((48, 96, 3), np.uint8))
    with (
        pytest.warns(HamganWarning, match="96×48.*16×16.*cropped.*50%"),
        pytest.warns(HamganWarning, match="turned grey"),
    ):
        read_conditions(tmp_path / "new", data.spec.condition)


def frames(path):
    first, second = (Image.new("L", (8, 8), grey) for grey in (99, 200))
    first.save(path, save_all=True, append_images=[second])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: frames(f / "a.gif"), "several frames"),
        (lambda f: frames(f / "a.tif"), "several frames"),
        (lambda f: tiff(f / "a.tif", np.full((2, 2, 4), 99, np.uint8), 2, 0), "more bands"),
        (lambda f: tiff(f / "a.tif", np.full((2, 2, 3), 50000, "<u2"), 2), "more than 8 bits"),
        (lambda f: (f / "a.ppm").write_bytes(b"P6 1 1 1023 " + b"\3" * 6), "more than 8 bits"),
        (lambda f: save(f / "a.png", np.full((2, 2, 4), 99, np.uint8)), "channels 4"),
    ],
)
def test_what_is_left_out_is_said(tmp_path, make, message):
    make(tmp_path)
    with pytest.warns(HamganWarning, match=message):
        GANDataModule(tmp_path)


def test_opaque_alpha_is_no_loss_and_a_fourth_band_is_no_alpha(tmp_path):
    GANDataModule(save(tmp_path / "opaque/a.png", np.full((2, 2, 4), 255, np.uint8)))
    bands = np.tile(np.uint8([50, 100, 150, 0]), (8, 8, 1))
    data = GANDataModule(save(tmp_path / "nir/a.tif", bands), channels=4, image_size=4)
    assert everything(data)[0][0, :, 1, 1] == pytest.approx([50, 100, 150, 0], abs=1e-3)


def test_an_icc_profile_is_applied(tmp_path):
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    red, blue = profile.index(b"rXYZ"), profile.index(b"bXYZ")
    profile[red], profile[blue] = profile[blue], profile[red]  # Its first channel is now blue.
    swapped = bytes(profile).replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    for name, icc, wanted in ("a", swapped, [0, 90, 200]), ("b", b"damaged", [200, 90, 0]):
        save(tmp_path / name / "a.png", np.uint8([[[200, 90, 0]]]), icc_profile=icc)
        assert everything(GANDataModule(tmp_path / name))[0].ravel() == pytest.approx(wanted, abs=2)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_beside_a_mistyped_tag(tmp_path, orientation):
    stored = Image.fromarray((4 * RAMP[:4]).astype(np.uint8))
    turn = struct.pack("<HHIHH", 274, 3, 1, orientation, 0)
    text_as_resolution = struct.pack("<HHI4s", 282, 2, 3, b"72")
    start = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2)
    stored.save(tmp_path / "a.png", exif=start + turn + text_as_resolution + bytes(4))
    stored.getexif()[274] = orientation
    wanted = np.asarray(ImageOps.exif_transpose(stored))
    assert everything(GANDataModule(tmp_path))[0][0, 0] == pytest.approx(wanted, abs=1e-3)


def test_heic(tmp_path):
    (tmp_path / "a.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(InputError, match="pip install pillow-heif"):
        GANDataModule(tmp_path)
    plugin = pytest.importorskip("pillow_heif")
    plugin.from_pillow(Image.new("RGB", (32, 16), (200, 90, 0))).save(tmp_path / "a.HEIC")
    assert everything(GANDataModule(tmp_path))[0][0, :, 9, 9] == pytest.approx([200, 90, 0], abs=4)


@pytest.mark.parametrize(
    ("black", "white", "wanted"),
    [(0, 65535, [0, 49151, 65535]), (100, 4100, [100, 3100, 4100]), (-500, 500, [0, 750, 1000])],
)
def test_deep_samples_are_written_with_16_bits(tmp_path, caplog, black, white, wanted):
    middle, half = (black + white) / 2, (white - black) / 2
    spec = hamgan.DataSpec((1, 1, 3), image=True, bounded=True, offset=middle, scale=half)
    write_images(tmp_path, spec, 1, [Chunk(torch.tensor([[[[-1, 0.5, 1]]]]), None)])
    with Image.open(tmp_path / "000000.png") as image:
        assert np.asarray(image).tolist() == [wanted]
    assert ("own units" in caplog.text) == (black < 0)
