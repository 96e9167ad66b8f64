"""Runs at URLs: in memory, and on an S3 server that the test starts on loopback."""

import os
import sys
import uuid
from pathlib import Path

import fsspec
import pytest
import torch

import hamgan
from hamgan.runs.folder import new_folder
from hamgan.support.files import as_path, is_url
from tests.helpers import assert_equal, last_checkpoint, scalars, summary

FIT = "fit --config wgan --data.n 200 --method.checks off --monitor.every 2 --checkpoint.every 4"


@pytest.fixture
def memory():
    return f"memory://{uuid.uuid4().hex}"


@pytest.fixture
def s3(monkeypatch):
    """Every client is given this server and dummy keys, so that none looks for others."""
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {"ENDPOINT_URL": endpoint, "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
    settings |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
    settings |= {"CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    fsspec.filesystem("s3").mkdir(bucket := uuid.uuid4().hex)
    yield f"s3://{bucket}"
    server.stop()


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def bucket(request):
    return request.getfixturevalue(request.param)


def downloaded(url):
    store, path = fsspec.url_to_fs(url)
    store.invalidate_cache()
    store.get(path, copy := uuid.uuid4().hex, recursive=True)
    return Path(copy)


def test_a_run_survives_an_upload_that_breaks_off(bucket, command, monkeypatch):
    client = fsspec.url_to_fs(bucket)[0]
    upload, checkpoints = client.pipe_file, []

    def breaking(path, content, **options):
        checkpoints.extend([path] * ("ckpt" in path))
        if len(checkpoints) == 3:  # those of steps 0 and 4 are whole
            upload(path, content[:100], **options)
            raise RuntimeError("It lost its connection")
        upload(path, content, **options)

    with monkeypatch.context() as patched:
        patched.setattr(client, "pipe_file", breaking)
        result = command(f"{FIT} --trainer.max_steps 12 --trainer.default_root_dir {bucket}/runs")
    assert result.code == 1
    assert "lost its connection" in result.err
    run = f"{bucket}/runs/wgan/version_0"
    assert last_checkpoint(downloaded(run))["global_step"] == 4
    assert (
        f"{run}/checkpoints/last.ckpt"
        in command(f"fit --ckpt_path {run}/checkpoints/last.ckpt").out
    )
    assert not list(Path().glob("*:")) + list(Path().glob("runs"))
    command(f"{FIT} --trainer.max_steps 12")
    resumed, whole = downloaded(run), "runs/wgan/version_0"
    assert_equal(last_checkpoint(resumed)["state_dict"], last_checkpoint(whole)["state_dict"])
    assert scalars(resumed, "hamiltonian/value") == scalars(whole, "hamiltonian/value")
    assert summary(resumed) == summary(whole)


@pytest.mark.slow
def test_the_commands_read_a_run_in_a_bucket(bucket, command):
    saver = '[{"class_path":"ModelCheckpoint","init_args":{"every_n_train_steps":2}}]'
    quick = "--trainer.max_steps 2 --quality.count 32 --method.checks off --monitor.every 0"
    words = f"fit --config ring {quick} --trainer.callbacks {saver} --trainer.default_root_dir"
    assert command(words, bucket).code == 0
    saved = downloaded(checkpoints := f"{bucket}/ring/version_0/checkpoints")
    assert {"last.ckpt", "best.ckpt", "epoch=0-step=2.ckpt"} == set(os.listdir(saved))
    last = f"{checkpoints}/last.ckpt"
    assert hamgan.sample(last).equal(hamgan.sample(saved / "last.ckpt"))
    others = ["export --out a.pt2", "evaluate --count 32"] if bucket.startswith("s3") else []
    for words in "validate", "sample --out a.npy", "report", *others:
        result = command(f"{words} --ckpt_path {last}")
        assert result.code == 0, result.err
    assert "<polyline" in Path("report.html").read_text("utf-8")


class Marker:
    def __reduce__(self):
        return print, ("It ran.",)


def test_a_checkpoint_in_a_bucket_is_not_unpickled(bucket, command):
    with fsspec.open(f"{bucket}/a.ckpt", "wb") as file:
        torch.save({"hamgan": Marker()}, file)
    result = command(f"sample --ckpt_path {bucket}/a.ckpt --out a.npy")
    assert (result.code, result.out) == (2, "")
    assert "There is no checkpoint" in command(f"fit --ckpt_path {bucket}/b.ckpt").err


def test_two_runs_that_start_together_get_a_folder_each(bucket, monkeypatch):
    parent = as_path(f"{bucket}/runs")
    monkeypatch.setattr(type(parent), "glob", lambda *_: [])  # neither sees the other's yet
    assert [new_folder(parent).name for _ in range(2)] == ["version_0", "version_1"]


@pytest.mark.slow
def test_a_bucket_that_is_not_there_is_not_created(s3, command):
    result = command(f"{FIT} --trainer.default_root_dir {s3}-typo/runs")
    assert result.code == 2
    assert "a bucket that exists" in result.err
    assert not fsspec.filesystem("s3").exists(f"{s3}-typo")


@pytest.mark.slow
def test_a_missing_package_is_named(s3, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3")
    for words in f"{FIT} --trainer.default_root_dir", "sample --out a.npy --ckpt_path":
        assert "pip install s3fs" in command(words, f"{s3}/a").err


def test_what_is_a_url(tmp_path):
    assert not any(map(is_url, ["C://runs", r"C:\runs", "runs/a://b"]))
    assert as_path(tmp_path.as_uri()) == tmp_path
    with pytest.raises(hamgan.InputError, match="Cannot open nosuch"):
        as_path("nosuch://a")


@pytest.mark.slow
def test_no_output_lands_in_a_local_folder_named_as_the_url(command):
    last = Path(__file__).parents[1] / "stored" / "format_2" / "gan.ckpt"
    for name in "a.npy", "a.csv", "a.png", "a.npz", "a.pt2", "a.html":
        words = {"pt2": "export", "html": "report"}.get(name[2:], "sample")
        command(f"{words} --out memory://bucket/{name} --ckpt_path", last)
    assert "local path" in command("compare --config paper/satgan --out memory://bucket/a").err
    assert os.listdir() == []


@pytest.mark.slow
@pytest.mark.parametrize("words", ["sample --out a.npy", "report", "validate"])
def test_a_run_is_read_while_it_goes_on_saving(words, s3, command, monkeypatch):
    from s3fs import S3File

    quick = "--trainer.max_steps 2 --quality.count 32 --method.checks off"
    assert command(f"fit --config ring {quick} --trainer.default_root_dir {s3}").code == 0
    client, fetch, replaced = fsspec.filesystem("s3"), S3File._fetch_range, []

    def after_a_save(file, start, end):
        replaced.append(file.path)
        if replaced.count(file.path) % 2:  # Each reading's first try meets a new version.
            client.pipe_file(file.path, client.cat_file(file.path) + b"\0")
        return fetch(file, start, end)

    monkeypatch.setattr(S3File, "_fetch_range", after_a_save)
    result = command(f"{words} --ckpt_path {s3}/ring/version_0/checkpoints/last.ckpt")
    assert result.code == 0, result.err
    assert len(replaced) > 1
