"""HubFeatures against transformers' own models and image processors."""

import json
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from hamgan import InputError
from hamgan.metrics import HubFeatures

transformers = pytest.importorskip("transformers")
TINY = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 8,
    "image_size": 16,
    "patch_size": 8,
}
CROP = {"size": {"shortest_edge": 20}, "crop_size": {"height": 16, "width": 16}}


def saved(folder, kind="dinov2", **options):
    """Save a tiny random model. Return its processor, and its features as transformers has them."""
    t = transformers
    torch.manual_seed(0)
    processor = t.BitImageProcessorPil(**CROP)
    if kind == "dinov2":
        model = t.Dinov2Model(t.Dinov2Config(**TINY))
        features = lambda x: model(x).pooler_output  # noqa: E731
    elif kind == "vit":  # what its classifier sees
        processor = t.ViTImageProcessorPil(size=16)
        model = t.ViTForImageClassification(t.ViTConfig(**TINY))
        features = lambda x: model.vit(x, **options).last_hidden_state[:, 0]  # noqa: E731
    elif kind == "resnet":
        processor = t.ConvNextImageProcessorPil(size={"shortest_edge": 16})
        config = t.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
        model = t.ResNetForImageClassification(config)
        features = lambda x: model.resnet(x).pooler_output[..., 0, 0]  # noqa: E731
    else:
        processor = t.CLIPImageProcessorPil(**CROP)
        text = TINY | {"vocab_size": 4, "bos_token_id": 0, "eos_token_id": 2}
        model = t.CLIPModel(t.CLIPConfig(text_config=text, vision_config=TINY, projection_dim=6))
        features = lambda x: model.visual_projection(model.vision_model(x, **options)[1])  # noqa: E731
    model.eval().save_pretrained(folder)
    processor.save_pretrained(folder)
    return processor, features


def pictures(*shape):
    return np.random.default_rng(0).integers(0, 256, (3, *shape), np.uint8)


def assert_as_reference(features, processor, reference, pixels):
    images = [Image.fromarray(each).convert("RGB") for each in pixels]
    with torch.no_grad():
        wanted = reference(processor(images, return_tensors="pt").pixel_values)
    given = torch.from_numpy(pixels.reshape(*pixels.shape[:3], -1)).movedim(-1, 1) / 127.5 - 1
    torch.testing.assert_close(features(given), wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["dinov2", "vit", "resnet", "clip"])
def test_features_are_the_models_own_for_any_image(tmp_path, kind):
    processor, reference = saved(tmp_path, kind)
    state = torch.get_rng_state()
    features = HubFeatures(str(tmp_path))
    assert torch.equal(torch.get_rng_state(), state)
    owner = nn.Sequential(features).train().half()
    assert not owner.state_dict()
    for shape in (32, 32, 3), (7, 40), (3, 5, 3), (1, 1):
        assert_as_reference(owner, processor, reference, pictures(*shape))


@pytest.mark.parametrize("kind", ["dinov2", "vit", "resnet", "clip"])
def test_with_an_image_size_the_whole_image_is_seen_at_that_size(tmp_path, kind):
    processor, reference = saved(tmp_path, kind, interpolate_pos_encoding=True)
    mean, deviation = (torch.tensor(each) for each in (processor.image_mean, processor.image_std))

    def resized(images, **_):
        small = np.stack([each.resize((24, 24), Image.Resampling.BICUBIC) for each in images])
        values = (torch.from_numpy(small) / 255 - mean) / deviation
        return SimpleNamespace(pixel_values=values.movedim(-1, 1))

    features = HubFeatures(str(tmp_path), image_size=24)
    assert_as_reference(features, resized, reference, pictures(9, 40, 3))
    if kind == "vit":
        with pytest.raises(InputError, match="cannot take images of 3 pixels"):
            HubFeatures(str(tmp_path), image_size=3)


def test_the_default_model_by_its_name():
    name = "facebook/dinov2-small"
    try:
        features = HubFeatures()
    except InputError as error:
        if "cannot be fetched" not in str(error):
            raise
        pytest.skip("The Hugging Face hub cannot be reached.")
    model = transformers.AutoModel.from_pretrained(name)
    processor = transformers.AutoImageProcessor.from_pretrained(name, backend="pil")
    assert_as_reference(
        features, processor, lambda x: model(x).pooler_output, pictures(30, 45, 3)[:1]
    )


def test_code_in_a_models_folder_is_not_run(tmp_path):
    saved(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((tmp_path / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    HubFeatures(str(tmp_path))  # transformers has code of its own for this type
    (tmp_path / "config.json").write_text(json.dumps(config | {"model_type": "own"}))
    with pytest.raises(InputError, match="never runs"):
        HubFeatures(str(tmp_path))
    assert not (tmp_path / "ran").exists()


def test_a_folder_that_is_not_whole_is_refused(tmp_path):
    saved(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 2}))
    with pytest.raises(InputError, match="would be random"):
        HubFeatures(str(tmp_path))
    os.truncate(tmp_path / "model.safetensors", 100)
    with pytest.raises(InputError, match="cannot be loaded"):
        HubFeatures(str(tmp_path))
    (tmp_path / "preprocessor_config.json").unlink()
    with pytest.raises(InputError, match=r"has no preprocessor_config\.json"):
        HubFeatures(str(tmp_path))
    with pytest.raises(InputError, match="is no folder"):
        HubFeatures(str(tmp_path / "absent"))


@pytest.mark.parametrize(("status", "message"), [(503, "--local-dir model"), (404, "the name")])
def test_the_hub_is_asked_once(monkeypatch, status, message):
    asked = []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_response(status)
            if status == 404:
                self.send_header("X-Error-Code", "RepoNotFound")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/config.json"
        monkeypatch.setattr("huggingface_hub.hf_hub_url", lambda *_: url)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        with pytest.raises(InputError, match=message):
            HubFeatures("some/model")
        server.shutdown()
    assert len(asked) == 1


def test_offline_or_without_the_extra_the_message_says_what_to_do(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="hf download some/model --local-dir model"):
        HubFeatures("some/model")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match="extra hub, or run: pip install"):
        HubFeatures()


@pytest.mark.slow
def test_a_hub_that_never_answers_is_given_up():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}", "HF_HUB_OFFLINE": "0"}
        code = "import hamgan.metrics as m; m.HubFeatures('some/model')"
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | hub | {"no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
            timeout=120,
        )
    assert "Timeout). Where there is a network" in done.stderr


@pytest.mark.slow
def test_a_run_is_measured_with_them_and_samples_without_them(command, tmp_path, monkeypatch):
    saved(tmp_path / "model")
    np.save("x.npy", pictures(8, 8, 3))
    features = "--quality.features hamgan.metrics.HubFeatures --quality.features.model model"
    fit = "fit --config digits --data.source x.npy --data.conditional false --trainer.max_steps 1"
    assert command(f"{fit} --quality.count 16 {features}").code == 0
    path = "runs/digits/version_0/checkpoints/last.ckpt"
    assert b"cls_token" not in (tmp_path / path).read_bytes()
    (tmp_path / "model").rename(tmp_path / "moved")
    said = command(f"evaluate --ckpt_path {path} --features moved --count 8 --image_size 8")
    assert said.code == 0 and "the 8 features of moved at 8 pixels" in said.out

    monkeypatch.setitem(sys.modules, "transformers", None)
    for words in "sample --out s.png", "report":
        assert command(f"{words} --ckpt_path {path}").code == 0
