import pandas as pd
import pytest

from hamgan import GANDataModule, HamganWarning, InputError
from tests.sources.pictures import classes_by_index, write

WANTED = {0: "dog", 1: "cat", 2: "dog"}


@pytest.fixture
def read(tmp_path):
    def read(text, name="labels.csv", images=("a/0.png", "a/1.bmp", "b/02.png"), **options):
        if text is not None:
            (tmp_path / name).write_text(text, encoding="utf-8")
        source = write(tmp_path / "photos", images)
        return classes_by_index(GANDataModule(source, labels=tmp_path / name, **options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        "file,kind\n1.bmp,cat\n0.png,dog\n02.png,dog\n",
        "a/0.png,dog\na/1.bmp,cat\nb/02.png,dog",
        "\ufeffKlasse;Bild\r\ndog;photos\\a\\0.PNG\r\n\r\ncat ; photos\\a\\1.bmp\r\ndog;b\\02.png",
        "id,breed\n2,dog\n1,cat\n0,dog\n",
        "id;breed\n2,0;dog\n1,0;cat\n0,0;dog\n",
        ",id,breed\n0,2,dog\n1,1,cat\n2,0,dog\n",
        "Our pets\n\nid\tpath\tsize\tlabel\n2\t./a/0.jpg\t3\tdog\n0\t1.jpg\t4\tcat\n1\t02\t1\tdog",
        "0.png dog\n1.bmp  cat\n02.png dog\n0.png dog\n",
        "C:\\old\\a\\0.png,dog\nC:\\old\\a\\1.bmp,cat\nC:\\old\\b\\02.png,dog\n",
        "filename, cat, dog\n0.png, 0, 1\n1.bmp, 1, 0\n02.png, 0, 1\n",
    ],
)
def test_text_files(read, text):
    assert read(text) == WANTED


def test_other_formats(read, tmp_path):
    assert read('{"0.png": "dog", "1.bmp": "cat", "02.png": ["dog"]}', "a.json") == WANTED
    frame = pd.DataFrame({"image": ["0.png", "1.bmp", "02.png"], "pet": WANTED.values()})
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(None, "a.xlsx") == read(None, "a.parquet") == WANTED


def test_a_file_inside_the_source_needs_no_path(tmp_path):
    (write(tmp_path, ["x/a.png", "x/b.png"]) / "mine.csv").write_text("a,10\nb,9.0\n")
    data = GANDataModule(tmp_path, labels="mine.csv")
    assert (data.spec.classes, classes_by_index(data)) == (("9", "10"), {0: "10", 1: "9"})
    with pytest.raises(InputError, match=r"no file .*other\.csv"):
        GANDataModule(tmp_path, labels="other.csv")


def test_missing_and_extra_rows_are_counted(read):
    with (
        pytest.warns(HamganWarning, match=r"2 rows .* no image .* gone\.png"),
        pytest.warns(HamganWarning, match=r"2 of the 3 images .* a/1\.bmp"),
    ):
        assert read("gone.png,fox\n0.png,dog\n1.bmp,\ntest/02.png,cat\n") == {0: "dog"}


@pytest.mark.parametrize(
    ("labels", "message"), [("cat cat dog dog Cat", "Cat, cat"), ("1 2 1 2 l", "'l' among numbers")]
)
def test_a_likely_typo_is_said(read, labels, message):
    text = "".join(f"{k}.png,{label}\n" for k, label in enumerate(labels.split()))
    with pytest.warns(HamganWarning, match=message):
        read(text, images=[f"{k}.png" for k in range(5)])


def test_the_most_exact_name_wins(read):
    images = "1.png", "1.bmp", "more/1.png"
    assert read("1.png,dog\n1.bmp,cat\nmore/1.png,dog", images=images) == WANTED


def test_a_column_is_chosen_by_name(read):
    text = "file,size,pet\n0.png,big,dog\n1.bmp,small,cat\n02.png,big,dog\n"
    assert read(text, label_column="pet") == WANTED
    with pytest.raises(InputError, match=r"several columns.*label_column: one of size, pet"):
        read(text)
    with pytest.raises(InputError, match="Did you mean pet"):
        read(text, label_column="pets")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "No row"),
        ("x.png\n", "No row"),
        ("y.png,cat\n", "No row"),
        ("x.png,cat\n", r"x\.png could be a/x\.png or b/x\.png"),
        ("a/x.png,cat\na/x.png,dog\n", "row 2 gives .* dog, but row 1 gives it cat"),
        ("a/x.png,0.5\n", "0.5 is no class"),
        ("a/x.png,tench, Tinca\nb/x.png,cat\nb/x.png,cat\n", "row 1 has more"),
        ("file,label\na/x.png,tench, Tinca\n", "row 2 has more"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, images=["a/x.png", "b/x.png"])
