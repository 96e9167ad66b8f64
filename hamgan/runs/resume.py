"""Gives a checkpoint's config, and checks that a resumed run matches it."""

from typing import Any

from hamgan.runs.record import flattened
from hamgan.support import legacy
from hamgan.support.errors import InputError
from hamgan.support.formats import CONFIG_FORMAT, check_format, check_same_run

_PRECISIONS = {"64": "64-true", "bf": "bf16-mixed"}
#: Settings that leave a run's meaning alone. The data itself is compared by its fingerprint, so
#: it may move.
_MAY_CHANGE = {
    "method.lr",
    "method.method.lr",
    "method.compile",
    "method.clip_norm",
    "method.checks",
    "data.steps_per_epoch",
    "data.source",
    "data.arrays",
    "data.labels",
    "data.batch_size",
    "data.num_workers",
    "data.chunk_size",
    "data.micro_batch_size",
}


def stored_config(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """Return a checkpoint's config. Parse and build it only inside `guard.checkpoint_config`."""
    part = checkpoint["hamgan"]
    if "config" not in part:
        return None
    check_format("The checkpoint's config", part.get("config_format"), CONFIG_FORMAT)
    config, sections = part["config"], ("model", "data", "trainer")
    if not (isinstance(config, dict) and all(isinstance(config.get(k), dict) for k in sections)):
        raise InputError(
            "The checkpoint's config is not as hamgan writes it. It will not be built."
        )
    return legacy.with_reader_version(config)


def fingerprint_of_data(checkpoint: dict[str, Any]) -> str | None:
    """From the data module's state, which a checkpoint of weights alone lacks."""
    states = (part for part in checkpoint.values() if isinstance(part, dict))
    return next((state["fingerprint"] for state in states if "fingerprint" in state), None)


def check_same_config(stored: dict[str, Any], config: dict[str, Any]) -> None:
    sections = ("model", "data", "method", "seed_everything")
    before, now = (flattened({key: each.get(key) for key in sections}) for each in (stored, config))
    before["trainer.precision"], now["trainer.precision"] = (
        _PRECISIONS.get(str(each["trainer"].get("precision"))[:2], "32-true")
        for each in (stored, config)
    )
    check_same_run({key: was for key, was in before.items() if key not in _MAY_CHANGE}, now)
