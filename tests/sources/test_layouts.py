import json
import shutil

import pytest

from hamgan import GANDataModule, HamganWarning, InputError
from tests.sources.pictures import classes_by_index, everything, write


def product(pattern, *splits):
    return [pattern.format(split=s, c=c) for s in splits or [""] for c in ("cat", "dog")]


@pytest.fixture(params=["folder", "zip"])
def packed(request, tmp_path):
    def pack(names, **texts):
        folder = write(tmp_path / "set", names)
        for name, text in texts.items():
            (folder / name).write_text(text)
        return folder if request.param == "folder" else shutil.make_archive(folder, "zip", folder)

    return pack


@pytest.mark.parametrize(
    "pattern", ["{c}/1.png", "pets/v2/{c}/1.png", "train/{c}/1.png", "{c}/images/1.png"]
)
def test_wrapping_folders_are_no_classes(packed, pattern):
    data = GANDataModule(packed([*product(pattern), "__MACOSX/cat/1.png"]), conditional=True)
    assert classes_by_index(data) == {0: "cat", 1: "dog"}


@pytest.mark.parametrize(
    "names",
    [
        product("{split}/{c}/1.png", "train", "val"),
        product("afhq/{split}/{c}/1.png", "Training", "Test"),
        product("{split}/{split}/{c}/1.png", "seg_train", "seg_test"),
        product("{c}/{split}/1.png", "train", "validation"),
        product("images/{split}/{c}/1.png", "train2017", "val2017"),
    ],
)
def test_splits_are_no_classes(packed, names):
    source = packed(names)
    with pytest.warns(HamganWarning, match="holds the splits.*--data.split .*[tT]rain"):
        data = GANDataModule(source, conditional=True)
    assert classes_by_index(data) == {0: "cat", 1: "dog", 2: "cat", 3: "dog"}
    data = GANDataModule(source, conditional=True, split="train")
    assert classes_by_index(data) == {0: "cat", 1: "dog"}
    with pytest.raises(InputError, match=r"no split 'dev'\. Choose from"):
        GANDataModule(source, split="dev")


def test_a_split_without_classes_is_left_out(packed):
    source = packed(["train/n1/images/1.png", "train/n2/images/1.png", "test/images/1.png"])
    with pytest.warns(HamganWarning, match="1 of the 3 images .* test/images/1.png"):
        assert classes_by_index(GANDataModule(source, conditional=True)) == {0: "n1", 1: "n2"}


@pytest.mark.parametrize(
    "classes", [["bus", "train"], ["bullet_train", "toy_train"], ["mask", "no_mask"]]
)
def test_classes_may_have_the_names_of_splits_and_masks(tmp_path, classes):
    data = GANDataModule(write(tmp_path, [f"{c}/1.png" for c in classes]), conditional=True)
    assert classes_by_index(data) == dict(enumerate(classes))


def test_the_domains_of_a_cyclegan_set_are_its_classes(tmp_path):
    write(tmp_path, ["trainA/1.png", "trainB/1.png", "testA/1.png", "testB/1.png"])
    data = GANDataModule(tmp_path, conditional=True, split="test")
    assert classes_by_index(data) == {2: "A", 3: "B"}


@pytest.mark.filterwarnings("ignore:.*taken for masks")
@pytest.mark.parametrize(
    "names", [["train/1.png", "test/1.png"], ["images/1.png"], ["images/1.png", "masks/1.png"]]
)
def test_a_set_without_classes_is_refused_with_its_likely_label_file(packed, names):
    with pytest.raises(InputError, match=r"no class labels.*--data\.labels train\.csv"):
        GANDataModule(packed(names, **{"train.csv": ""}), conditional=True)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["00000/0.png", "01000/1000.png"], "shards"),
        (["a/abbey/1.png", "a/alley/1.png", "b/bar/1.png"], "not those inside them.*a/abbey"),
        (["rose/1.png", "tulip/1.png", "copy/rose/1.png"], "copy/rose"),
        (["holiday/1.png"], "only one class"),
    ],
)
def test_doubtful_classes_are_said(tmp_path, names, message):
    with pytest.warns(HamganWarning, match=message):
        GANDataModule(write(tmp_path, names), conditional=True)


@pytest.mark.parametrize("shards", [1, 2])
def test_stylegan_labels(packed, shards):
    names = [f"{k % shards:05d}/img{k:08d}.png" for k in range(4)]
    labels = json.dumps({"labels": [*zip(names, [10, 2, 2, 0], strict=True)]})
    data = GANDataModule(packed(names, **{"dataset.json": labels}), conditional=True)
    assert data.spec.classes == ("0", "2", "10")
    assert classes_by_index(data) == {0: "10", 1: "2", 2: "2", 3: "0"}


@pytest.mark.parametrize(
    ("labels", "message"), [(None, "only shards"), ([["0/a.png", [0.5, 0.1]]], "is no class")]
)
def test_a_stylegan_set_without_classes(packed, labels, message):
    source = packed(["0/a.png", "1/b.png"], **{"dataset.json": json.dumps({"labels": labels})})
    assert GANDataModule(source).size == 2
    with pytest.raises(InputError, match=rf"dataset\.json.*{message}"):
        GANDataModule(source, conditional=True)


def test_each_split_has_its_own_hugging_face_metadata(packed):
    texts = {
        "train/metadata.csv": "file_name,text,label\n1.png,A cat.,cat\n2.png,A dog.,dog\n",
        "test/metadata.jsonl": '{"file_name": "1.png", "label": "dog"}\n',
    }
    source = packed(["train/1.png", "train/2.png", "test/1.png"], **texts)
    with pytest.warns(HamganWarning, match="splits"):
        data = GANDataModule(source, conditional=True)
    assert classes_by_index(data) == {0: "cat", 1: "dog", 2: "dog"}


def test_metadata_without_classes_gives_way_to_folders(packed):
    text = "file_name,text,light\ncat/1.png,Asleep.,dim\ndog/1.png,Wet.,bright\n"
    source = packed(product("{c}/1.png"), **{"metadata.csv": text})
    assert classes_by_index(GANDataModule(source, conditional=True)) == {0: "cat", 1: "dog"}
    data = GANDataModule(source, conditional=True, label_column="light")
    assert classes_by_index(data) == {0: "dim", 1: "bright"}


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("images/{}.bmp", "masks/{}.png"),
        ("set/train/images/{}.png", "set/train/annotations/{}_mask.png"),
        ("JPEGImages/{}.png", "SegmentationClass/{}.png"),
        ("train/{}.png", "train_masks/{}_mask.gif"),
        ("train_img/{}.png", "train_label/{}.png"),
    ],
)
def test_masks_are_conditions_and_no_samples(packed, image, mask):
    source = packed([image.format("a"), image.format("b"), mask.format("b"), mask.format("a")])
    with pytest.warns(HamganWarning, match="2 images.*taken for masks"):
        assert everything(GANDataModule(source))[0].mean((1, 2, 3)) == pytest.approx([100, 101])
    samples, conditions = everything(GANDataModule(source, conditional="paired"))
    assert samples[:, 0, 0, 0] == pytest.approx([100, 101])
    assert (127.5 * conditions[:, 0, 0, 0] + 127.5).tolist() == pytest.approx([103, 102])


def test_masks_beside_their_images_and_formats_that_are_not_read(tmp_path):
    write(tmp_path, ["a.png", "a_mask.png", "gas_mask.png"])
    (tmp_path / "b.CR2").touch()
    with (
        pytest.warns(HamganWarning, match=r"1 images.*a_mask\.png"),
        pytest.warns(HamganWarning, match=r"b\.CR2"),
    ):
        assert GANDataModule(tmp_path).size == 2


def test_pairs_in_splits(packed):
    source = packed([f"{s}/{side}/1.png" for s in ("train", "val") for side in ("input", "target")])
    samples, _ = everything(GANDataModule(source, conditional="paired", split="val"))
    assert samples.mean((1, 2, 3)) == pytest.approx([103])
