"""Writes a generator as a file that runs without hamgan, once that is seen to give its samples."""

import builtins
import io
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.overrides import TorchFunctionMode

from hamgan.gan.average import copy_of
from hamgan.gan.generating import latent_rows, moved_to
from hamgan.sampling.generator import TrainedGenerator, restored_game, to_training_units
from hamgan.sampling.inputs import SampleInputs
from hamgan.sampling.samples import sample
from hamgan.support.errors import InputError
from hamgan.support.files import replacing
from hamgan.support.randomness import seeded, stream

#: Of a sample's size, as training sees it. Rounding in another runtime stays far below this.
_TOLERANCE = 1e-4
_TRACED_BATCH, _TRIED_BATCHES = 5, (1, 2, 37)
_NOISY_BATCHES = tuple(range(60, 76))  # a thousand samples fix a spread to a few percent

Run = Callable[..., Tensor]


@dataclass(frozen=True)
class Exported:
    """What to tell whoever will use the file.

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
    path: str | PathLike[str], out: str | PathLike[str], generator: nn.Module | None = None
) -> Exported:
    """Write a checkpoint's generator to a .pt2 or .onnx file, for any batch size.

    Args:
        path: The checkpoint of a GAN or a GaussianGAN.
        out: It is replaced, but only by a file that gives what `sample` does.
        generator: As for `load_generator`.
    """
    out = Path(out).expanduser()
    is_onnx = _is_onnx(out)
    whole = TrainedGenerator(restored_game(Path(path), generator).cpu()).eval()
    example = _inputs(whole, _TRACED_BATCH, 0)
    module = _without_idle_parts(whole, example)
    if is_onnx:
        module.float()  # onnxruntime lacks most layers in float64
    try:
        with _quiet(), seeded(0):
            program = _traced(module, example)
            content, run = _as_onnx(program, list(example)) if is_onnx else _as_pt2(program)
    except Exception as error:  # tracing fails in many ways, each with pages of advice
        raise InputError(
            f"The generator cannot be exported: {_cause(error)} Its forward must take any batch "
            "size, use torch alone, and not branch on a tensor's values."
        ) from error
    error_found = _compared(whole, run, shares_noise=not is_onnx)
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


def _inputs(module: TrainedGenerator, count: int, key: int) -> dict[str, Tensor]:
    spec, random = module.spec, stream(key, "export")
    inputs = {"latents": latent_rows(key, np.arange(count), module.latent_shape).float()}
    if spec.condition is not None:
        drawn = torch.from_numpy(random.uniform(-1, 1, (count, *spec.condition.shape)))
        inputs["condition"] = spec.condition.to_data_units(drawn).float()
    elif spec.classes:
        inputs["labels"] = torch.from_numpy(random.integers(len(spec.classes), size=count))
    return inputs


def _as_arguments(inputs: Iterable[Tensor]) -> dict[str, Any]:
    """For `sample`."""
    return dict(zip(("latents", "condition"), inputs, strict=False))


class _Reads(TorchFunctionMode):
    """Notes every tensor that a computation reads."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for given in (*args, *(kwargs or {}).values()):
            self.seen.update(map(id, given if isinstance(given, list | tuple) else [given]))
        return func(*args, **(kwargs or {}))


def _without_idle_parts(whole: TrainedGenerator, example: dict[str, Tensor]) -> nn.Module:
    """The file would hold every weight of the game, and so give the discriminator away."""
    module: Any = copy_of(whole).requires_grad_(False)
    served = SampleInputs(module.game, **_as_arguments(example.values())).take(np.arange(2))
    inputs = moved_to(module.game, *served)
    with seeded(0), _Reads() as reads:
        module.game.generate(*inputs)
    for name, child in list(module.game.named_children()):
        tensors = [*child.parameters(), *child.buffers()]
        if tensors and reads.seen.isdisjoint(map(id, tensors)):
            setattr(module.game, name, nn.Identity())
    return module


def _traced(module: nn.Module, example: dict[str, Tensor]) -> ExportedProgram:
    batch, inputs = Dim("batch"), tuple(example.values())
    with torch.no_grad(), _symbolic_len():
        program = torch.export.export(module, inputs, dynamic_shapes=[{0: batch} for _ in inputs])
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # the paths and lines of the user's own code
        # Each cast comes with a check that its input has the example's type: bytes would fail it.
        if "assert_tensor_metadata" in node.name:
            program.graph.erase_node(node)
    program.graph_module.recompile()
    return program


@contextmanager
def _symbolic_len() -> Iterator[None]:
    """Python's `len` makes an int, so `len(latents)` would fix the batch size in the graph."""
    plain = builtins.len

    def symbolic(value: Any, /) -> int:
        return value.shape[0] if isinstance(value, Tensor) and value.ndim else plain(value)

    builtins.len = symbolic
    try:
        yield
    finally:
        builtins.len = plain


def _as_pt2(program: ExportedProgram) -> tuple[bytes, Run]:
    """The file's content, and that content as loaded again."""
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


def _outputs(whole: TrainedGenerator, run: Run, batches: tuple[int, ...]) -> list[Tensor]:
    """Of the file, of `sample`, and of `sample` with other noise, in training's units."""
    found, wanted, again = [], [], []
    for count in batches:
        inputs = list(_inputs(whole, count, count).values())
        options = _as_arguments(inputs)
        wanted.append(sample(whole.game, seed=0, **options))
        again.append(sample(whole.game, seed=1, **options))
        try:
            with seeded(SampleInputs(whole.game, **options).key):
                found.append(run(*inputs).reshape(wanted[-1].shape))
        except Exception as error:
            raise InputError(
                f"The exported generator fails on a batch of {count}, so nothing was written: "
                f"{_cause(error)} Its forward must treat every batch size alike."
            ) from error
    return [to_training_units(whole.spec, torch.cat(each)) for each in (found, wanted, again)]


def _compared(whole: TrainedGenerator, run: Run, shares_noise: bool) -> float | None:
    file, own, other = _outputs(whole, run, _TRIED_BATCHES)
    if not own.isfinite().all():
        raise InputError("The generator's samples are not finite. Export an earlier checkpoint.")
    error_found, size = float((file - own).abs().max()), max(1.0, float(own.abs().max()))
    if error_found <= _TOLERANCE * size:
        return error_found
    if not shares_noise and not torch.equal(own, other):
        # With noise of its own, the file should be as far from `sample` as a second `sample` is.
        file, own, other = _outputs(whole, run, _NOISY_BATCHES)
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
    if "Constraints violated" in str(error):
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
