"""Gathers a report's sections, and fills the template."""

from os import PathLike
from pathlib import Path

from torch import nn

from hamgan.games.base import Game
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.sampling.protocols import ReportRequest
from hamgan.sampling.real_data import with_fingerprint
from hamgan.sampling.report.curves import training_curves
from hamgan.sampling.restoring import Model, restored_game
from hamgan.sampling.samples import sampler_for
from hamgan.support.errors import InputError, check_count
from hamgan.support.files import as_path, local_copy, write_text


def write_report(
    model: Model,
    out: str | PathLike[str],
    source: object = None,
    held_out: object = None,
    seed: int = 0,
    generator: nn.Module | None = None,
) -> list[str]:
    """Write the page of `hamgan report`, and return the notices that it begins with.

    A notice's further lines give its cause, and are not in the page.

    Args:
        model: The path of a checkpoint, or a fitted game.
        out: The .html file to write.
        source: The training data, unless it is where the checkpoint's config says.
        held_out: A table of real rows that training never saw.
        seed: The seed that fixes the samples.
        generator: As for `sample`.
    """
    if (out := as_path(out)).suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"Cannot write a report to {out}. Name an .html file.")
    check_count("seed", seed, least=0)
    if isinstance(model, Game):
        name = file = type(model).__name__
        saved, step, curves = {}, model.global_step, []
    else:
        checkpoint = read_checkpoint(path := as_path(model))
        saved, step = with_fingerprint(checkpoint), checkpoint.get("global_step", 0)
        check_count("The checkpoint's global_step", step, least=0)
        name, file = saved.get("name", path.stem), path.name
        with local_copy(path.absolute().parent.parent, "events.out.*") as folder:
            curves = training_curves(folder, checkpoint)
    request, section = ReportRequest(saved, source, held_out, seed), ""
    try:
        game = model if isinstance(model, Game) else restored_game(checkpoint, generator)
        section = sampler_for(game).report(request)
    except InputError as error:
        if any(each is not None for each in (source, held_out, generator)):
            raise
        if "spec" in saved or not saved:  # any other game has only curves to show
            request.notices.append(f"Generated samples are not shown.\n{error}")
    if not curves:
        request.notices.append(
            "There are no training curves: no event files of this run are beside the model."
        )
    page = {"name": name, "file": file, "step": step, "identity": saved.get("identity", {})}
    # An error may quote any file that the checkpoint names, so it stays out of the page.
    notices = [notice.partition("\n")[0] for notice in request.notices]
    page |= {"section": section, "curves": curves, "notices": notices}
    write_text(out, rendered(Path(__file__).with_name("page.html"), page))
    return request.notices


def rendered(template: Path, values: dict[str, object]) -> str:
    """Fill a Jinja template, with every value escaped."""
    import jinja2

    return jinja2.Template(
        template.read_text(encoding="utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).render(values)
