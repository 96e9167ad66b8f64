"""Opens a report in headless Chromium, for a table whose names and values are full of markup.

    python scripts/checks/report.py FOLDER

It checks what the browser parsed and painted, and leaves the page and two screenshots in FOLDER.
"""

import contextlib
import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from hamgan.cli import main as hamgan

MARKUP = ["<script>document.title='ran'</script>", '"><img src=x>', "</svg></table><h1>"]
COLOURS = {"real": (0x21, 0x66, 0xAC), "generated": (0xD9, 0x73, 0x0D)}


def write_table(path: str, rows: int = 400) -> None:
    random = np.random.default_rng(0)
    kind, net = random.integers(3, size=rows), random.lognormal(3, 0.5, rows).round(2)
    columns = {
        "id": np.arange(rows),
        MARKUP[0]: np.array(MARKUP)[kind],
        MARKUP[1]: (net + 20 * kind).round(2),
        "größe " * 12: np.where(random.random(rows) < 0.2, np.nan, (net / 3).round(1)),
        "day": np.datetime64("2024-01-01") + random.integers(365, size=rows),
        "city": random.choice([f"city {k}" for k in range(14)], rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def browse(browser: str, *options: str) -> str:
    page = Path("report.html").absolute().as_uri()
    words = [browser, "--headless", "--no-sandbox", "--disable-background-networking", *options]
    return subprocess.run([*words, page], capture_output=True, text=True, check=True).stdout


def main(folder: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        sys.exit("Install Chromium first.")
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        write_table("t.csv")
        fit = "fit --config table --data.source t.csv --trainer.max_steps 300 --monitor.every 50"
        report = "report --ckpt_path runs/table/version_0/checkpoints/last.ckpt"
        assert hamgan(fit.split()) == hamgan(report.split()) == 0
        parsed = re.sub(r'="[^"]*"', "", browse(browser, "--dump-dom"))
        assert "<title>hamgan report" in parsed and parsed.count("<h1>") == 1
        assert "<script" not in parsed and "<img" not in parsed
        assert all(html.escape(text, quote=False) in parsed for text in MARKUP)
        for name, size in ("wide.png", "1200,2300"), ("narrow.png", "500,4200"):
            browse(browser, f"--screenshot={Path(name).absolute()}", f"--window-size={size}")
            pixels = np.asarray(Image.open(name).convert("RGB"))
            for side, colour in COLOURS.items():
                assert (pixels == colour).all(axis=2).sum() > 1000, f"{name} lacks the {side} bars"
    print(f"The page is sound. See the screenshots in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
