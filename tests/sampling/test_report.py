import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from hamgan.tables.charts import column_chart
from hamgan.tables.column_types import Category, Number
from tests.example_tables import orders

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")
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


@pytest.mark.parametrize(("config", "pictures"), [("digits", 2), ("ring", 1), ("bilinear", 0)])
def test_other_games_get_their_pictures_and_curves(command, config, pictures):
    said = command(fit(command, config, "--quality.every 0 --checkpoint.best null"))
    page = Page()
    assert (said.code, said.err) == (0, "") and "polyline" in page.tags
    assert len(page.links) == pictures
    for link in page.links:
        content = base64.b64decode(link.removeprefix("data:image/png;base64,"))
        assert np.ptp(Image.open(io.BytesIO(content))) > 0


def test_charts_hold_the_shares():
    word = Category(name="w", kind="category", names=["a", "b"])
    chart = column_chart(word, {"real": np.array([1, 1, 2, np.nan]), "generated": np.array([0.0])})
    assert chart.labels == ["b", "a", "all others"] and chart.gaps["real"] == 0.25
    assert chart.shares == {"real": [0.5, 0, 0.25], "generated": [0, 1, 0]}
    whole = Number(name="n", kind="whole", low=0, high=29, step=1, decimals=0)
    chart = column_chart(whole, {"real": np.arange(3000.0) % 30})
    assert chart.labels == ["0", "29"] and chart.shares["real"] == [1 / 15] * 15
