import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.distance import cdist
from torch import nn

import hamgan
from hamgan.sampling.real_data import real_data
from hamgan.sampling.report.curves import training_curves
from hamgan.sampling.report.nearest import nearest_images
from hamgan.tables.charts import column_chart
from hamgan.tables.column_types import Category, Number
from tests import gans
from tests.example_tables import orders

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")
QUIET = "--quality.every 0 --checkpoint.best null"
MARKUP = '"><script>alert(1)</script>'


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path("report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def fit(command, config, more=""):
    assert command(f"fit --config {config} --trainer.max_steps 2 {more}").code == 0
    return f"report --ckpt_path runs/{config}/version_0/checkpoints/last.ckpt"


def test_a_tables_report(command):
    frame = orders(160).replace({"Lyon": MARKUP}).rename(columns={"net": "<img src=x>"})
    frame[:100].to_csv("t.csv", index=False)
    frame[90:].to_parquet("held.parquet")  # ten of its 70 rows are training rows
    report = fit(command, "table", "--data.source t.csv --quality.count 16")
    said = command(f"{report} --held_out held.parquet")
    page = Page()
    assert said.code == 0 and "not the ones" not in page.text
    assert not page.links and not {"script", "img", "link"} & set(page.tags)
    for part in MARKUP, "total = <img src=x> + tip", "no guarantee of privacy", "AUC", "14.29%":
        assert part in page.text
    assert "hamiltonian/value" in page.text and "secret" not in page.text

    Path("t.csv").unlink()
    assert "Only generated rows" in command(report).err and "AUC" not in Page().text
    assert "not the ones" in command(f"{report} --source held.parquet").err
    assert command(f"{report} --source t.csv").code == 2
    assert "Name an .html file" in command(f"{report} --out t.pdf").err


@pytest.mark.parametrize(("config", "pictures"), [("digits", 18), ("ring", 1), ("bilinear", 0)])
def test_other_games_get_their_pictures_and_curves(command, config, pictures):
    said = command(fit(command, config, QUIET))
    page = Page()
    assert (said.code, said.err) == (0, "") and "polyline" in page.tags
    assert len(page.links) == pictures
    for link in page.links:
        assert link.startswith("data:image/png;base64,") and np.ptp(picture(link)) > 0


def test_charts_hold_the_shares():
    word = Category(name="w", kind="category", names=["a", "b"])
    chart = column_chart(word, {"real": np.array([1, 1, 2, np.nan]), "generated": np.array([0.0])})
    assert chart.labels == ["b", "a", "all others"] and chart.gaps["real"] == 0.25
    assert chart.shares == {"real": [0.5, 0, 0.25], "generated": [0, 1, 0]}
    whole = Number(name="n", kind="whole", low=0, high=29, step=1, decimals=0)
    chart = column_chart(whole, {"real": np.arange(3000.0) % 30})
    assert chart.labels == ["0", "29"] and chart.shares["real"] == [1 / 15] * 15


def picture(link):
    return np.array(Image.open(io.BytesIO(base64.b64decode(link.partition(",")[2]))))


class Copying(nn.Linear):
    """Gives the last training image, mirrored, or else grey."""

    def forward(self, latents):
        copies = (latents[:, :1, None, None] > 0) * self.image.flip(-1)
        return copies + 0 * self.bias


def test_a_mirrored_copy_is_found_among_all_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = torch.randint(256, (1500, 1, 6, 6), generator=torch.Generator().manual_seed(0)).byte()
    scaled = images / 127.5 - 1
    gan = hamgan.GAN(Copying(1, 1), hamgan.MLPDiscriminator([]))
    gan.generator.image = scaled[-1]
    off = hamgan.ConvergenceMonitor(0), hamgan.QualityMonitor(0)
    gans.fit(gan, hamgan.GANDataModule(images, 2, 4), hamgan.SGDA(checks="off"), 1, *off)
    hamgan.write_report(gan, "report.html", images)
    page = Page()
    assert page.text.count("0.0% from image 1,499, mirrored") == 16 and "all 1,500" in page.text
    pair = picture(page.links[2])[2:-2:8, :, 0]
    assert pair[:, 2:50:8].tolist() == pair[:, 52:100:8].tolist() == images[-1, 0].flip(-1).tolist()

    data = real_data(hamgan.GANDataModule(images).spec, {}, images)
    found = nearest_images(data, scaled[1030:1035], torch.arange(1030, 1035))
    both = np.concatenate([scaled, scaled.flip(-1)]).reshape(3000, -1)
    distances = cdist(both[1030:1035], both) / 6
    distances[range(5), range(1030, 1035)] = distances[range(5), range(2530, 2535)] = np.inf
    assert (found.indices + 1500 * found.is_mirrored).tolist() == distances.argmin(1).tolist()
    assert found.distances.tolist() == pytest.approx(distances.min(1))


def given_checkpoint(config, to="given.ckpt", **data):
    """As from someone else, who has chosen what its config names."""
    checkpoint = torch.load(f"runs/{config}/version_0/checkpoints/last.ckpt")
    checkpoint["hamgan"]["config"]["data"]["init_args"] |= data
    checkpoint["hamgan"]["name"] = checkpoint["hamgan"]["identity"]["game"] = MARKUP
    torch.save(checkpoint, to)
    return f"--ckpt_path {to}"


@pytest.mark.parametrize("config", ["digits", pytest.param("pairs", marks=pytest.mark.slow)])
def test_pictures_that_a_checkpoint_names_are_shown_only_if_they_are_its_own(command, config):
    for folder, red in ("theirs", 0), ("private", 200):
        for side in ("input", "target") if config == "pairs" else ("a", "b"):
            Path(folder, side).mkdir(parents=True)
            for k in range(2):
                Image.new("RGB", (16, 16), (red, 40 * k, 0)).save(f"{folder}/{side}/{k}.png")
    fit(command, config, f"--data.source theirs {QUIET}")
    given = given_checkpoint(config, source="private")
    assert "private, but does not have its fingerprint" in command(f"report {given}").err
    page = Page()
    assert len(page.links) == (config == "digits") and "private" not in page.text
    assert MARKUP in page.text and "script" not in page.tags
    assert command(f"evaluate {given}").code == 2

    assert command(f"report {given} --source private").code == 0
    assert len(Page().links) > len(page.links)


@pytest.mark.parametrize("config", [pytest.param("ring", marks=pytest.mark.slow), "table"])
def test_rows_that_a_checkpoint_names_are_neither_shown_nor_quoted(command, config):
    rows = "".join(f"{k},{k * k % 7}.5\n" for k in range(40))
    Path("theirs.csv").write_text(f"a,b\n{rows}")
    fit(command, config, f"--data.source theirs.csv {QUIET}")
    for content in f"a,b\n{rows}1,1\n", "a,secret\n1,Smith\n2,3\n":
        Path("private.csv").write_text(content)
        assert command(f"report {given_checkpoint(config, source='private.csv')}").code == 0
        text = Page().text
        assert "--source names" in text
        assert not any(word in text for word in ("private", "secret", "Smith", "AUC", "Real and"))


def test_curves_come_only_from_the_checkpoints_own_events(command):
    for name, more in ("mine", "--trainer.max_steps 7 --seed_everything 5"), ("bilinear", ""):
        fit(command, "bilinear", more)
        Path("runs/bilinear").rename(f"runs/{name}")
    mine, theirs = Path("runs/mine/version_0"), Path("runs/bilinear/version_0")
    command(f"report {given_checkpoint('bilinear', mine / 'checkpoints/given.ckpt')}")
    assert "polyline" not in Page().tags

    report = f"report --ckpt_path {theirs}/checkpoints/last.ckpt"
    command(report)
    own = Path("report.html").read_text(encoding="utf-8")
    (theirs / "events.out.tfevents.z").symlink_to(next(mine.glob("events.*")).absolute())
    command(report)
    assert "<polyline" in own and Path("report.html").read_text(encoding="utf-8") == own


@pytest.mark.slow
def test_a_resumed_run_has_one_curve(command):
    report = fit(command, "bilinear", "--monitor.every 1")
    assert command(f"{report.replace('report', 'fit')} --trainer.max_steps 5").code == 0
    path = Path(report.split()[-1])
    curve = training_curves(path.parents[1], torch.load(path))[0]
    assert (curve.steps, len(curve.points.split())) == ((0, 5), 6)


@pytest.mark.slow
def test_a_file_of_labels_that_a_checkpoint_names_must_be_its_own_too(command):
    Path("photos").mkdir()
    for k in range(4):
        Image.new("L", (8, 8), 60 * k).save(f"photos/{k}.png")
    for name, classes in ("theirs", "aabb"), ("private", ["Smith", "Jones"] * 2):
        rows = "".join(f"{k}.png,{label}\n" for k, label in enumerate(classes))
        Path(f"{name}.csv").write_text(f"file,label\n{rows}")
    report = fit(command, "digits", f"--data.source photos --data.labels theirs.csv {QUIET}")
    Path("photos").rename("moved")
    assert not command(f"{report} --source moved").err and "Nearest training" in Page().text

    given = given_checkpoint("digits", source="moved", labels="private.csv")
    for more, shows_real in ("", False), ("--source moved", True):
        assert command(f"report {given} {more}").code == 0
        page = Page()
        assert (len(page.links) > 1) == shows_real and "Smith" not in page.text
