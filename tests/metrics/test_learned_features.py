"""The learned features must see what a person sees."""

import pytest
import torch
from torch.nn import functional as F

import hamgan
from hamgan.metrics import LearnedFeatures
from hamgan.metrics.frechet import FrechetDistance
from hamgan.metrics.precision_recall import PrecisionRecall


@pytest.fixture(scope="module")
def digits():
    data = hamgan.GANDataModule("digits", conditional=True)
    order = torch.randperm(data.size, generator=torch.Generator().manual_seed(0))
    images, labels = data.samples.take(order)
    return images.float(), labels


@pytest.mark.parametrize("labelled", [True, False])
def test_the_score_worsens_with_blur_noise_and_dropped_classes(digits, labelled):
    (real, other), (labels, others) = (part.chunk(2) for part in digits)
    features = LearnedFeatures(steps=150).fit(real, labels if labelled else None)
    blurred = F.avg_pool2d(F.pad(other, [1] * 4, "replicate"), 3, 1)
    noise = torch.randn(other.shape, generator=torch.Generator().manual_seed(0))
    for worse in (
        [other.lerp(blurred, share) for share in (0, 0.5, 1.0)],
        [other + size * noise for size in (0, 0.5, 1)],
        [other[others >= dropped] for dropped in (0, 2, 5)],
    ):
        same, some, much = (FrechetDistance().of(features(real), features(each)) for each in worse)
        assert 2 * same < some < much
    whole, half = (PrecisionRecall().of(features(real), features(each)) for each in worse[::2])
    assert half["recall"] < whole["recall"] - 0.2
    assert half["precision"] > whole["precision"] - 0.1


def test_it_is_seeded_and_cached_and_leaves_the_callers_randomness(digits, tmp_path):
    def fitted(folder, images=digits[0][:100], **options):
        made = LearnedFeatures(3, cache=str(tmp_path / folder), **options).fit(images)
        return made(digits[0][:5])

    state, first = torch.get_rng_state(), fitted("a")
    assert torch.equal(state, torch.get_rng_state())
    (file,) = (tmp_path / "a").iterdir()
    written = file.stat().st_mtime_ns
    assert first.equal(fitted("a")) and first.equal(fitted("b"))
    assert file.stat().st_mtime_ns == written
    assert not first.equal(fitted("a", seed=1))
    assert not first.equal(fitted("a", digits[0][1:101]))
    file.write_bytes(file.read_bytes()[:200])
    assert first.equal(fitted("a"))


def test_runs_of_any_seed_share_a_network_and_log_no_fid(command, tmp_path):
    for seed in 0, 1:
        result = command(
            f"fit --config digits --trainer.max_steps 1 --seed_everything {seed}",
            *("--quality.features", "hamgan.metrics.LearnedFeatures"),
            *("--quality.features.steps", 2, "--quality.features.cache", tmp_path / "cache"),
        )
        assert "quality/frechet" in result.out and "fid" not in result.out.split("Folder")[0]
    assert len(list((tmp_path / "cache").iterdir())) == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda made: made(torch.zeros(2, 1, 8, 8)), "fit"),
        (lambda made: made.fit(torch.zeros(9, 2)), "takes images"),
        (lambda made: made.fit(torch.zeros(1, 1, 8, 8)), "two or more"),
        (lambda made: made.fit(torch.zeros(9, 1, 8, 8), torch.zeros(3)), "one label"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(hamgan.InputError, match=words):
        call(LearnedFeatures(1))
