"""The features of a pretrained vision model, from the Hugging Face hub or from a folder."""

import importlib.util
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from hamgan.metrics.pretrained import PretrainedFeatures
from hamgan.support.errors import InputError, check_count, is_out_of_memory
from hamgan.support.randomness import seeded

_SECONDS_FOR_AN_ANSWER = 10
_NOT_USED = ("mask_token", "num_batches_tracked")  # by a forward pass in eval mode
_INSTALL = 'Install the extra hub, or run: pip install "transformers>=5.27"'


class HubFeatures(PretrainedFeatures):
    """Maps images to the pooled features of a pretrained model of the transformers library.

    Images may be grey or in colour, and of any size: the model's own image processor prepares
    them. No code from the model's repository is run, and its weights are in no `state_dict`.
    It needs the extra `hub`.

    Args:
        model: A folder that holds the model, or its name on the Hugging Face hub. That is
            downloaded once, and then read from the hub's cache.
        value_range: The values of black and of white. By default -1 and 1; a QualityMonitor infers
            them from its data.
        image_size: The side in pixels that the model sees, in place of its processor's. The whole
            image is resized to that square, with no crop. Smaller is faster.
    """

    def __init__(
        self,
        model: str = "facebook/dinov2-small",
        value_range: list[float] | None = None,
        image_size: int | None = None,
    ) -> None:
        super().__init__(value_range)
        if image_size is not None:
            check_count("image_size", image_size)
        self.model, self.image_size = str(model), image_size
        # In a tuple, the network is no submodule: an owner cannot save, train or convert it.
        self._parts = _found(self.model)
        if image_size is not None:
            try:
                with seeded(0):
                    self.extract(torch.zeros(1, 3, 1, 1, dtype=torch.uint8))
            except (RuntimeError, ValueError) as error:
                raise InputError(
                    f"{model} cannot take images of {image_size} pixels a side ({error}). Give a "
                    "multiple of its patch size, or leave image_size out."
                ) from error

    def extract(self, rgb: Tensor) -> Tensor:
        processor, network = self._parts
        # A model of images and text, such as CLIP, has a method for its images alone.
        forward = getattr(network, "get_image_features", network.forward)
        mode = "L" if getattr(network.config, "num_channels", 3) == 1 else "RGB"
        images = [Image.fromarray(a).convert(mode) for a in rgb.permute(0, 2, 3, 1).cpu().numpy()]
        preparing, running = {}, {}
        if (side := self.image_size) is not None:
            images = [image.resize((side, side), Image.Resampling.BICUBIC) for image in images]
            preparing = {"do_resize": False, "do_center_crop": False}
            if "interpolate_pos_encoding" in inspect.signature(forward).parameters:
                running = {"interpolate_pos_encoding": True}
        with _quietly():  # Not every processor has a crop to leave out.
            inputs = processor(images, return_tensors="pt", **preparing)
        with torch.inference_mode(False):  # or weights that move could never be used outside it
            network.to(rgb.device)
        output = forward(**inputs.to(rgb.device), **running)
        if (pooled := getattr(output, "pooler_output", None)) is not None:
            return pooled.flatten(1)
        hidden = output.last_hidden_state
        if hidden.ndim == 4:
            return hidden.mean((2, 3))
        has_class_token = hasattr(getattr(network, "embeddings", None), "cls_token")
        return hidden[:, 0] if has_class_token else hidden.mean(1)


def _found(model: str) -> tuple[Any, Any]:
    """Return the image processor and the network: from a folder, the hub's cache, or the hub."""
    if not all(map(importlib.util.find_spec, ("transformers", "huggingface_hub"))):
        raise InputError(f"The features of {model} need the transformers library. {_INSTALL}")
    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.utils import validate_repo_id

    if (folder := Path(model).expanduser()).is_dir() and model:
        for name in "config.json", "*processor_config.json":
            if not any(folder.glob(name)):
                raise InputError(
                    f"The folder {model} has no {name.replace('*', 'pre')}. Give one that holds "
                    "both the model and its image processor, from save_pretrained or `hf download`."
                )
        return _loaded(str(folder), is_local=True)
    try:
        validate_repo_id(model)
    except ValueError as error:
        raise InputError(
            f"{model!r} is no folder, nor the name of a model on the Hugging Face hub, such as "
            "facebook/dinov2-small."
        ) from error
    failure = ""
    if isinstance(try_to_load_from_cache(model, "config.json"), str):
        try:
            return _loaded(model, is_local=True)
        except InputError as error:  # its download may have been cut short
            failure = f" {error}"
    _check_hub_has(model, failure)
    return _loaded(model, is_local=False)


def _check_hub_has(model: str, failure: str) -> None:
    """Ask once. With no network, transformers would try each of several files for a minute."""
    from huggingface_hub import errors, get_hf_file_metadata, hf_hub_url

    try:
        get_hf_file_metadata(hf_hub_url(model, "config.json"), timeout=_SECONDS_FOR_AN_ANSWER)
    except (errors.RepositoryNotFoundError, errors.EntryNotFoundError) as error:
        raise InputError(
            f"{model} is no folder, and the Hugging Face hub has no such model for you. Check the "
            "name, or run `hf auth login` if the model is private or gated."
        ) from error
    except Exception as error:  # each HTTP library has errors of its own
        folder = model.rpartition("/")[2]
        raise InputError(
            f"{model} is no folder, and cannot be fetched from the Hugging Face hub "
            f"({type(error).__name__}). Where there is a network, run `hf download {model} "
            f"--local-dir {folder}`. Copy that folder here, and give its path in place of the "
            f"name.{failure}"
        ) from error


def _loaded(model: str, is_local: bool) -> tuple[Any, Any]:
    try:
        from transformers import AutoImageProcessor, AutoModel
    except ImportError as error:
        raise InputError(f"transformers cannot be imported ({error}). {_INSTALL}") from error
    options: dict[str, Any] = {"trust_remote_code": False, "local_files_only": is_local}
    try:
        # New layers draw their weights, which must not change the course of a run.
        with _quietly(show_progress=not is_local), seeded(0), torch.inference_mode(False):
            # Pillow gives the same pixels whether or not torchvision is installed.
            processor = AutoImageProcessor.from_pretrained(model, backend="pil", **options)
            network, found = AutoModel.from_pretrained(
                model,
                dtype=torch.float32,
                attn_implementation=None,  # a config may name a kernel on the hub
                output_loading_info=True,
                **options,
            )
    except Exception as error:  # What a damaged file raises depends on where it is damaged.
        if is_out_of_memory(error):
            raise
        cause = " ".join(str(error).split())[:300]
        if "trust_remote_code" in str(error):
            cause = "it needs code from its own repository, which hamgan never runs"
        raise InputError(
            f"{model} cannot be loaded as a vision model: {cause.rstrip('.')}. Give the whole of a "
            "model that is built into transformers, such as facebook/dinov2-small."
        ) from error
    missing = sorted(key for key in found["missing_keys"] if not key.endswith(_NOT_USED))
    if missing and all(key.startswith("pooler.") for key in missing):
        network.pooler = None  # A classifier such as ViT is trained without it.
    elif missing:
        raise InputError(
            f"{model} has no weights for {missing[0]}, so its features would be random. Download "
            "it again, or give another model."
        )
    if hasattr(network.config, "mask_ratio"):
        network.config.mask_ratio = 0.0  # A masked autoencoder would hide patches at random.
    return processor, network.eval().requires_grad_(False)


@contextmanager
def _quietly(show_progress: bool = True) -> Iterator[None]:
    """transformers warns of the classifier's weights that go unused, and of any missing ones."""
    from transformers.utils import logging

    level = logging.get_verbosity()
    hides_bar = logging.is_progress_bar_enabled() and not show_progress
    logging.set_verbosity_error()
    if hides_bar:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if hides_bar:
            logging.enable_progress_bar()
