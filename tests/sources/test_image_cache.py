"""An image is decoded once, and what comes from the cache is always what its file holds."""

import errno
import os
import pickle
import shutil
import signal
import zipfile
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from hamgan.sources import cache_file, image_cache, image_folder, open_source
from hamgan.sources.image_cache import preload_all
from hamgan.sources.pairs import read_conditions
from hamgan.support.errors import HamganWarning, InputError
from tests.helpers import assert_equal, last_checkpoint

COUNT = 6
SLOT = 3 * 8 * 8 + 5
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")


def noise(seed):
    return np.random.default_rng(seed).integers(256, size=(8, 8, 3), dtype=np.uint8)


def save(path, seed):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(noise(seed)).save(path)


@pytest.fixture
def photos(tmp_path):
    for k in range(COUNT):
        save(tmp_path / "photos" / f"{k}.bmp", k)
    return tmp_path / "photos"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "hamgan" / "images"


@pytest.fixture(params=["in memory", "mapped"])
def _any_size(request, monkeypatch):
    if request.param == "mapped":
        monkeypatch.setattr(image_cache, "MEMORY_BYTES", 0)


@pytest.fixture
def decodes(tmp_path, monkeypatch):
    """Returns the number of images decoded since it was last called, also by forked workers."""
    log, read = tmp_path / "decodes", image_folder.read_picture
    log.touch()

    def counting(*arguments):
        with log.open("a") as file:
            file.write(".")
        return read(*arguments)

    def count():
        found = log.stat().st_size
        log.write_text("")
        return found

    monkeypatch.setattr(image_folder, "read_picture", counting)
    return count


def everything(source):
    return source.take(torch.arange(len(source)))[0]


def assert_holds(source, seeds=range(COUNT)):
    wanted = torch.from_numpy(np.stack([noise(seed) for seed in seeds])).movedim(-1, 1)
    assert everything(source).equal((wanted.float() - 127.5) / 127.5)


def write_zip(path, folder):
    with zipfile.ZipFile(path, "w") as file:
        for image in folder.iterdir():
            file.writestr(zipfile.ZipInfo(image.name), image.read_bytes())
    return path


@pytest.mark.usefixtures("_any_size")
@pytest.mark.parametrize("zipped", [False, True])
def test_no_later_batch_or_run_decodes_again(photos, decodes, zipped):
    path = write_zip(photos.with_suffix(".zip"), photos) if zipped else photos
    source = open_source(path)
    source.take(torch.tensor([4, 1, 4]))
    assert decodes() == 2
    for each in source, source, open_source(path), pickle.loads(pickle.dumps(source)):
        assert_holds(each)
    assert decodes() == COUNT - 2


def test_both_sides_of_pairs_are_cached(tmp_path, decodes):
    for k in range(4):
        save(tmp_path / "pairs" / ("target", "input")[k // 2] / f"{k % 2}.png", k)
    preload_all(open_source(tmp_path / "pairs", paired=True), show_progress=False)
    assert decodes() == 4
    assert_holds(source := open_source(tmp_path / "pairs", paired=True), [0, 1])
    assert source.spec.to_data_units(source.take(torch.tensor([1]))[1]).round().int().tolist() == [
        noise(3).transpose(2, 0, 1).tolist()
    ]
    assert decodes() == 0


@pytest.mark.usefixtures("_any_size")
def test_sixteen_bits_are_kept_among_eight(photos, decodes):
    deep = np.arange(64, dtype=np.uint16).reshape(8, 8) * 1001
    Image.fromarray(deep).save(photos / "deep.png")
    for _ in range(2):
        found = everything(open_source(photos))[-1]
        assert found.equal((torch.tensor(deep).float() / 257 - 127.5).expand(3, 8, 8) / 127.5)
    assert decodes() == COUNT + 1


@pytest.mark.parametrize("zipped", [False, True])
def test_a_changed_file_of_the_same_size_and_time_is_decoded_again(photos, decodes, zipped):
    def opened():
        return open_source(write_zip(photos.with_suffix(".zip"), photos) if zipped else photos)

    everything(opened()), decodes()
    before = (photos / "2.bmp").stat()
    save(photos / "2.bmp", 9)
    os.utime(photos / "2.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (photos / "2.bmp").stat().st_size == before.st_size
    assert_holds(opened(), [0, 1, 9, 3, 4, 5])
    assert decodes() == 1


def test_a_file_that_changes_while_it_is_read_is_not_cached(photos, monkeypatch):
    with monkeypatch.context() as patch:
        read = image_folder.read_picture
        patch.setattr(
            image_folder, "read_picture", lambda *a: save(photos / "0.bmp", 9) or read(*a)
        )
        open_source(photos).take(torch.tensor([0]))
    save(photos / "0.bmp", 0)
    assert_holds(open_source(photos))


def test_files_may_be_added_removed_renamed_and_swapped(photos):
    everything(open_source(photos))
    save(photos / "00.bmp", 9)
    assert_holds(open_source(photos), [0, 9, 1, 2, 3, 4, 5])
    (photos / "3.bmp").unlink()
    assert_holds(open_source(photos), [0, 9, 1, 2, 4, 5])
    (photos / "00.bmp").rename(photos / "3.bmp")
    assert_holds(open_source(photos), [0, 1, 2, 9, 4, 5])
    for old, new in ("0", "x"), ("1", "0"), ("x", "1"):
        (photos / f"{old}.bmp").rename(photos / f"{new}.bmp")
    assert_holds(open_source(photos), [1, 0, 2, 9, 4, 5])


def test_each_size_and_number_of_channels_has_its_own_images(photos, monkeypatch):
    # The first three have the same number of values.
    settings = [([2, 6], 1), ([6, 2], 1), (2, 3), (2, 4)]

    def read():
        return [everything(open_source(photos, image_size=s, channels=c)) for s, c in settings]

    cached = read() + read()
    monkeypatch.setenv("HAMGAN_IMAGE_CACHE_GB", "0")
    assert all(map(torch.equal, cached, read() * 2))


def test_an_image_that_breaks_later_is_named(photos):
    everything(source := open_source(photos))
    (photos / "3.bmp").write_bytes((photos / "3.bmp").read_bytes()[:100])
    with pytest.raises(InputError, match=r"3\.bmp cannot be read"):
        preload_all(open_source(photos), show_progress=False)
    source = open_source(photos)
    (photos / "1.bmp").unlink()
    with pytest.raises(InputError, match=r"1\.bmp cannot be read"):
        everything(source)


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda held: held[: 2 * SLOT + 9], 4),
        (lambda held: b"", COUNT),
        (lambda held: held[:SLOT] + bytes([held[SLOT] ^ 1]) + held[SLOT + 1 :], 1),
        (lambda held: held[SLOT:] + held[:SLOT], COUNT),
    ],
)
def test_damage_is_repaired_even_in_a_run(photos, cache, decodes, monkeypatch, damage, lost):
    monkeypatch.setattr(image_cache, "MEMORY_BYTES", 0)
    everything(running := open_source(photos)), decodes()
    (file,) = cache.iterdir()
    whole = file.read_bytes()
    for source in running, open_source(photos):
        file.write_bytes(damage(whole))
        assert_holds(source)
        assert (decodes(), file.read_bytes()) == (lost, whole)


def test_the_cache_may_be_deleted_in_a_run(photos, cache, monkeypatch):
    monkeypatch.setattr(image_cache, "MEMORY_BYTES", 0)
    (source := open_source(photos)).take(torch.tensor([2]))
    shutil.rmtree(cache)
    assert_holds(source)


@pytest.mark.usefixtures("_any_size")
def test_a_disk_that_fills_is_said_once_and_loses_nothing(photos, decodes, monkeypatch):
    class Filling(FileIO):
        room = 2 * SLOT + 100

        def write(self, data):
            if not Filling.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            written = super().write(data[: Filling.room])
            Filling.room -= written
            return written

    with monkeypatch.context() as patch, pytest.warns(HamganWarning, match="disk is full") as said:
        patch.setattr(cache_file, "FileIO", Filling)
        assert_holds(source := open_source(photos))
        assert_holds(source)
    assert len(said) == 1
    decodes()
    assert_holds(open_source(photos))
    assert decodes() == COUNT - 2


def test_half_of_the_free_space_is_left(photos, cache, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=8 * SLOT))
    with pytest.warns(HamganWarning, match="room for 4 of them"):
        assert_holds(open_source(photos))
    assert [file.stat().st_size for file in cache.iterdir()] == [4 * SLOT]


def test_memory_serves_where_the_folder_cannot_be_written(photos, tmp_path, decodes):
    (tmp_path / "cache").write_text("A file, as permissions would not stop root.")
    with pytest.warns(HamganWarning, match="XDG_CACHE_HOME"):
        assert_holds(source := open_source(photos))
    assert_holds(source)
    assert decodes() == COUNT


def test_the_least_recently_used_images_make_room(photos, cache, decodes, monkeypatch):
    monkeypatch.setenv("HAMGAN_IMAGE_CACHE_GB", str(2.5 * COUNT * SLOT / 1e9))
    a, b, c = (shutil.copytree(photos, photos.with_name(name)) for name in "abc")
    counts = []
    for folder in a, b, a, c, a, b:
        for file in cache.glob("*"):  # A file system's clock may be coarse.
            os.utime(file, (file.stat().st_mtime - 10,) * 2)
        assert_holds(open_source(folder))
        counts.append(decodes() // COUNT)
    assert (counts, len([*cache.iterdir()])) == ([1, 1, 0, 1, 0, 1], 2)


@pytest.mark.parametrize("limit", ["much", "-1", "nan"])
def test_a_limit_must_be_a_number(photos, monkeypatch, limit):
    monkeypatch.setenv("HAMGAN_IMAGE_CACHE_GB", limit)
    with pytest.raises(InputError, match="HAMGAN_IMAGE_CACHE_GB must be"):
        open_source(photos)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("sent", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
def test_a_run_that_is_stopped_within_a_write_leaves_the_rest(photos, decodes, sent):
    class Stopped(FileIO):
        def write(self, data):
            if self.tell() < 3 * SLOT:
                return super().write(data)
            super().write(data[:-3])
            signal.raise_signal(sent)

    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            cache_file.FileIO = Stopped
            everything(open_source(photos))
        finally:
            os._exit(0)
    os.waitpid(child, 0), decodes()
    assert_holds(open_source(photos))
    assert decodes() == COUNT - 3


@pytest.mark.filterwarnings("default")  # The threads restore each other's filters.
def test_runs_at_once_agree(photos, decodes, monkeypatch):
    monkeypatch.setattr(image_cache, "MEMORY_BYTES", 0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(assert_holds, [open_source(photos) for _ in range(4)]))
    decodes()
    assert_holds(open_source(photos))
    assert decodes() == 0


def test_a_spawned_worker_is_sent_no_pixels(photos):
    everything(source := open_source(photos))
    assert len(pickle.dumps(source)) < len(pickle.dumps(open_source(photos))) + SLOT


FIT = "fit --config images --data.batch_size 2 --data.source photos --quality.features null"
UNMONITORED = "--monitor.every 0 --quality.every 0 --checkpoint.best null"


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
@pytest.mark.usefixtures("photos")
def test_a_run_decodes_first_and_resumes_the_same_with_workers(command, decodes, cache):
    done = command(f"{FIT} {UNMONITORED} --trainer.max_steps 6")
    assert "Reading images: 100%" in done.err
    shutil.rmtree(cache), decodes()
    command(f"{FIT} {UNMONITORED} --trainer.max_steps 3 --data.num_workers 2")
    command("fit --ckpt_path runs/images/version_1/checkpoints/last.ckpt --trainer.max_steps 6")
    assert decodes() == COUNT
    assert_equal(*(last_checkpoint(f"runs/images/version_{k}")["state_dict"] for k in (0, 1)))


def test_a_short_run_decodes_only_what_it_uses(command, photos, decodes):
    for k in range(COUNT, 60):
        save(photos / f"{k}.bmp", k)
    assert command(f"{FIT} {UNMONITORED} --trainer.max_steps 2").code == 0
    assert decodes() <= 10


def test_conditions_for_sampling_are_not_cached(photos, cache):
    assert_holds(read_conditions(photos, open_source(photos).spec))
    assert not cache.exists()


def test_an_interrupt_while_images_are_read_is_said(photos, command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hamgan.sources.image_folder.Pictures.preload", interrupt)
    before = signal.getsignal(signal.SIGINT)
    ended = command(f"fit --config ring --data.source {photos}")
    signal.signal(signal.SIGINT, before)  # Lightning ignores it from then on.
    assert (ended.code, "Interrupted while reading" in ended.err) == (130, True)
