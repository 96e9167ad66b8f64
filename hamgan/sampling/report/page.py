"""Gathers a report's sections, and fills the template."""

from pathlib import Path
from typing import Any

from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.sampling.report.curves import training_curves
from hamgan.sampling.report.pictures import picture_section
from hamgan.support.errors import InputError, check_count
from hamgan.support.files import write_text
from hamgan.tables.checkpoint import is_table_checkpoint
from hamgan.tables.report import table_section


def write_report(
    path: Path, out: Path, source: str | None = None, held_out: str | None = None, seed: int = 0
) -> list[str]:
    """Returns the notices that the page begins with.

    Args:
        path: A checkpoint.
        out: The page.
        source: The training data, if it is no longer where the checkpoint's config says.
        held_out: A table of real rows that training never saw.
        seed: Fixes the samples.
    """
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"Cannot write a report to {out}. Name an .html file.")
    check_count("seed", seed, least=0)
    checkpoint = read_checkpoint(path)
    part, step = checkpoint["hamgan"], checkpoint.get("global_step", 0)
    options = dict(part.get("config", {}).get("data", {}).get("init_args", {}))
    notices: list[str] = []
    page: dict[str, Any] = {"table": None, "pictures": None}
    if is_table_checkpoint(checkpoint):
        page["table"] = table_section(checkpoint, path, options, source, held_out, seed, notices)
    elif held_out is not None:
        raise InputError(f"--held_out is for a TableGAN, which {path} is not. Leave it out.")
    elif "spec" in part:
        page["pictures"] = picture_section(path, part, options, source, seed, notices)
    if not (curves := training_curves(path.absolute().parent.parent, step)):
        notices.append("There are no training curves: the run's event files are not beside it.")
    write_text(
        out,
        _template().render(
            page,
            name=part.get("name", path.stem),
            file=path.name,
            step=step,
            identity=part.get("identity", {}),
            curves=curves,
            notices=notices,
        ),
    )
    return notices


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")
