"""Writes a generator as a file that runs without hamgan, once that is seen to give its samples."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from hamgan.gan.average import frozen_copy_of
from hamgan.gan.generating import Mode, latent_rows
from hamgan.sampling.any_batch import export_for_any_batch, fixes_batch_size
from hamgan.sampling.generator import to_training_units
from hamgan.sampling.protocols import Sampler, SampleRequest
from hamgan.sampling.restoring import Model, trained_game
from hamgan.sampling.samples import sampler_with
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.files import replacing
from hamgan.support.randomness import derive_seed, seeded, stream

#: Relative to a sample's size, as training sees it. Another runtime's rounding is far less.
_TOLERANCE = 1e-4
_TRACED_BATCH, _TRIED_BATCHES = 5, (1, 2, 37)
_NOISY_BATCHES = tuple(range(60, 76))  # a thousand samples fix a spread to a few percent
_IN_TRAINING_MODE = (
    " In training's mode, batch norm can be exported only if it was trained on one sample at a "
    "time. Otherwise use --mode eval."
)

Run = Callable[..., Tensor]


@dataclass(frozen=True)
class Exported:
    """Describes an exported file.

    Attributes:
        inputs: The shape of one row of each input, by its name.
        output: The shape of one sample.
        error: The largest difference from `sample`, in training's units. It is None where the file
            draws noise from a generator of its own, so that only the spread could be compared.
    """

    inputs: dict[str, tuple[int, ...]]
    output: tuple[int, ...]
    error: float | None


def export_generator(
    path: Model,
    out: str | PathLike[str],
    generator: nn.Module | None = None,
    truncation: float = 1.0,
    mode: Mode | None = None,
) -> Exported:
    """Write a trained generator to a .pt2 or .onnx file, for any batch size.

    Args:
        path: The checkpoint of a game that has `generate`, or the fitted game.
        out: The file to write. It is replaced only by one that gives what `sample` does.
        generator: As for `sample`.
        truncation: As for `sample`. The file applies it to the latents that it is given.
        mode: As for `sample`.
    """
    out = Path(out).expanduser()
    is_onnx = _is_onnx(out)
    sampler = sampler_with(trained_game(path, generator, copy=True).cpu(), truncation, mode)
    module = frozen_copy_of(sampler.module()).eval()
    is_as_trained = getattr(module, "mode", None) == "train"
    example = _inputs(sampler, _TRACED_BATCH)
    if is_onnx:
        module.float()  # onnxruntime lacks most layers in float64
    try:
        with _quiet(), seeded(0):
            program = _traced(module, tuple(example.values()))
            content, run = _as_onnx(program, list(example)) if is_onnx else _as_pt2(program)
    except Exception as error:  # tracing fails in many ways, each with pages of advice
        raise InputError(
            f"The generator cannot be exported: {_cause(error)} Its forward must take any batch "
            "size, use torch alone, and not branch on a tensor's values."
            + _IN_TRAINING_MODE
            * is_as_trained
        ) from error
    try:
        error_found = _compared(sampler, run, shares_noise=not (is_onnx or is_as_trained))
    except InputError as error:
        raise InputError(f"{error}{_IN_TRAINING_MODE * is_as_trained}") from error
    with replacing(out) as file:
        file.write(content)
    shapes = {name: tuple(value.shape[1:]) for name, value in example.items()}
    with seeded(0):
        return Exported(shapes, tuple(run(*example.values()).shape[1:]), error_found)


def _is_onnx(out: Path) -> bool:
    if out.suffix.lower() not in (".pt2", ".onnx") or out.is_dir():
        raise InputError(f"Cannot export to {out}. Name a .pt2 or an .onnx file.")
    if out.suffix.lower() == ".pt2":
        return False
    if absent := [name for name in ("onnx", "onnxscript", "onnxruntime") if not find_spec(name)]:
        raise InputError(f"ONNX needs {', '.join(absent)}. Run: pip install {' '.join(absent)}")
    return True


def _inputs(sampler: Sampler, count: int) -> dict[str, Tensor]:
    module: Any = sampler.module()
    spec, random = module.spec, stream(count, "export")
    inputs = {"latents": latent_rows(count, np.arange(count), module.latent_shape).float()}
    if spec.condition is not None:
        drawn = torch.from_numpy(random.uniform(-1, 1, (count, *spec.condition.shape)))
        inputs["condition"] = spec.condition.to_data_units(drawn).float()
    elif spec.classes:
        inputs["labels"] = torch.from_numpy(random.integers(len(spec.classes), size=count))
    return inputs


@torch.no_grad()
def _traced(module: nn.Module, inputs: tuple[Tensor, ...]) -> ExportedProgram:
    program = export_for_any_batch(module, inputs)
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # the paths and lines of the user's own code
        # Each cast comes with a check that its input has the example's type: bytes would fail it.
        if "assert_tensor_metadata" in node.name:
            program.graph.erase_node(node)
    # The file would hold every weight of the game, and so give the discriminator away.
    specs = program.graph_signature.input_specs
    for node, spec in list(zip(program.graph.find_nodes(op="placeholder"), specs, strict=True)):
        if spec.target is not None and not node.users:
            program.graph.erase_node(node)
            specs.remove(spec)
    for tensors in program.state_dict, program.constants:
        for name in tensors.keys() - {spec.target for spec in specs}:
            del tensors[name]
    program.graph_module.recompile()
    return program


def _as_pt2(program: ExportedProgram) -> tuple[bytes, Run]:
    """Return the file's content, and the function that loading it gives."""
    torch.export.save(program, file := io.BytesIO())
    return file.getvalue(), torch.export.load(io.BytesIO(file.getvalue())).module()


def _as_onnx(program: ExportedProgram, names: list[str]) -> tuple[bytes, Run]:
    import onnxruntime

    converted = torch.onnx.export(
        program,
        input_names=names,
        output_names=["samples"],
        dynamic_shapes=[{0: "batch"} for _ in names],
        verbose=False,
    )
    assert converted is not None
    content = converted.model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])

    def run(*inputs: Tensor) -> Tensor:
        given = {name: value.numpy() for name, value in zip(names, inputs, strict=True)}
        return torch.from_numpy(session.run(None, given)[0])

    return content, run


def _outputs(sampler: Sampler, run: Run, batches: tuple[int, ...]) -> list[Tensor]:
    """Return the samples of the file, of `sample` and of another seed, in training's units."""
    spec, found, wanted, again = cast(DataSpec, sampler.module().spec), [], [], []
    for count in batches:
        latents, *second = _inputs(sampler, count).values()
        condition: Any = second[0] if second else None
        if second and not condition.is_floating_point():  # A number may be another class's name.
            condition = [spec.classes[label] for label in condition]
        wanted.append(sampler.sample(SampleRequest(latents=latents, condition=condition)))
        again.append(sampler.sample(SampleRequest(seed=1, latents=latents, condition=condition)))
        try:
            with seeded(derive_seed(0, "samples")):  # the noise that `sample` draws
                found.append(run(latents, *second).reshape(wanted[-1].shape))
        except Exception as error:
            raise InputError(
                f"The exported generator fails on a batch of {count}, so nothing was written: "
                f"{_cause(error)} Its forward must treat every batch size alike."
            ) from error
    return [to_training_units(spec, torch.cat(each)) for each in (found, wanted, again)]


def _compared(sampler: Sampler, run: Run, shares_noise: bool) -> float | None:
    file, own, other = _outputs(sampler, run, _TRIED_BATCHES)
    if not own.isfinite().all():
        raise InputError("The generator's samples are not finite. Export an earlier checkpoint.")
    error_found, size = float((file - own).abs().max()), max(1.0, float(own.abs().max()))
    if error_found <= _TOLERANCE * size:
        return error_found
    if not shares_noise and not torch.equal(own, other):
        # With noise of its own, the file should be as far from `sample` as a second `sample` is.
        file, own, other = _outputs(sampler, run, _NOISY_BATCHES)
        if 0.8 < (file - own).norm() / (other - own).norm() < 1.25:
            return None
    raise InputError(
        f"The exported generator differs from `sample` by {error_found:.1e}, so nothing was "
        "written. Look in its forward for noise from `random` or NumPy, for dropout that stays "
        "on, for state that changes, and for a branch on the batch size."
    )


def _cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if fixes_batch_size(error):
        return "it works for one batch size only."
    return f"{(lines or [type(error).__name__])[0][:300].rstrip('.')}."


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporters report on their own workings, and print whole graphs when they fail."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)
