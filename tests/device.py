"""The device under test: the pretend one, or the real one that HAMGAN_TEST_DEVICE names."""

import os

import torch

IS_PRETEND = "HAMGAN_TEST_DEVICE" not in os.environ

if IS_PRETEND:
    from tests.pretend_device import DEVICE, LACKS, WAITS, options
else:
    DEVICE, LACKS, WAITS = torch.device(os.environ["HAMGAN_TEST_DEVICE"]), set(), []

    def options():
        """For a Trainer."""
        devices = [DEVICE.index or 0] if DEVICE.type == "cuda" else 1
        return {"accelerator": DEVICE.type, "devices": devices, "deterministic": "warn"}


__all__ = ["DEVICE", "IS_PRETEND", "LACKS", "WAITS", "options"]
