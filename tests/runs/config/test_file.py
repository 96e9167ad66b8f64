import pytest

from hamgan import InputError
from hamgan.runs.config.file import read_config

TEXT = "# größer\nlr: 1e-3\nsteps: 1e4\nmore: 1.5e+3\nname: '1e4'\nday: 2024-01-02\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it_and_as_people_type_numbers(encoding, tmp_path):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    config = read_config(tmp_path / "a")
    assert config == {"lr": 0.001, "steps": 10000, "more": 1500, "name": "1e4", "day": "2024-01-02"}
    assert isinstance(config["steps"], int)


LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("method: SGDA\nmethod: SHGD\n", "line 2.*given twice"),
        ("a:\n\tb: 1\n", "spaces"),
        ('source: "C:\\Users\\me"\n', "Windows path"),
        ("", "key: value"),
        ("format: 2\n", "Upgrade"),
        ("a: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        (LAUGHS, "aliases expanded"),
        ("a: &a [*a]\n", "aliases expanded"),
        ("a: " + "[" * 500, "levels"),
        ("#" * 5_000_000, "MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_says_why(text, cause, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / "a")


def test_a_part_is_included_from_beside_the_config_or_from_the_shipped_ones(tmp_path):
    (tmp_path / "own.yaml").write_text("a: 1e-3")
    (path := tmp_path / "a.yaml").write_text("x: [{include: own.yaml}]\ny: {include: rmsprop.yaml}")
    config = read_config(path)
    assert (config["x"], config["y"]["class_path"]) == ([{"a": 0.001}], "torch.optim.RMSprop")
    path.write_text("x: {include: missing.yaml}")
    with pytest.raises(InputError, match=r"missing\.yaml"):
        read_config(path)
