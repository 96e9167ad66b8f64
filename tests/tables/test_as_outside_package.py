"""tables/ is the proof that hamgan can be extended from outside."""

import ast
from pathlib import Path

import pandas as pd
import pytest

import hamgan
from hamgan.support.shipped import shipped_configs
from tests.example_tables import orders

TABLES = Path(hamgan.__file__).parent / "tables"


@pytest.mark.filterwarnings("ignore:The generator has collapsed")
def test_a_copy_under_another_name_fits_samples_and_reports(command):
    Path("outside").mkdir()
    for file in TABLES.glob("*.*"):
        text = file.read_text(encoding="utf-8").replace("hamgan.tables", "outside")
        text = text.replace("TableGAN", "RowGAN").replace("TableDataModule", "RowData")
        Path("outside", file.name).write_text(text.replace('"table"', '"rows"'), encoding="utf-8")
    config = (
        shipped_configs()["table"].read_text().replace("{include: rmsprop.yaml}", "torch.optim.SGD")
    )
    config = config.replace("TableGAN", "outside.game.RowGAN")
    Path("own.yaml").write_text(config.replace("TableDataModule", "outside.data.RowData"))
    orders(80).to_csv("t.csv", index=False)
    said = command(
        "fit --config own.yaml --data.source t.csv --trainer.max_steps 2 --quality.count 16"
    )
    assert "--out rows.csv" in said.out, said.err
    last = "--ckpt_path runs/own/version_0/checkpoints/last.ckpt"
    assert command(f"sample {last} --where city=Lyon --out rows.csv").code == 0
    assert set(pd.read_csv("rows.csv").city) == {"Lyon"}
    assert command(f"report {last}").code == 0 and "AUC" in Path("report.html").read_text("utf-8")


def test_it_uses_no_underscore_name_of_the_framework():
    def private_names(files):
        nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
        used = {getattr(node, "attr", None) or getattr(node, "name", None) or "" for node in nodes}
        made = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        made |= {
            getattr(n, "attr", "") for n in nodes if isinstance(getattr(n, "ctx", 0), ast.Store)
        }
        return {name for name in used - made if name[:1] == "_" and name[:2] != "__"}

    assert private_names(TABLES.glob("*.py")) <= {"_replace", "_asdict"}  # of named tuples
