import pytest
import torch
from torch.utils.data import TensorDataset

import hamgan
from hamgan.runs.weights import StartFromWeights
from tests.gans import fit, flat, points, small_data


def started(classes, weights=None, hidden=(8, 8), seed=0):
    gan = hamgan.GAN(hamgan.MLPGenerator(hidden), hamgan.MLPDiscriminator(hidden), ema_decay=0.5)
    source = TensorDataset(points(), torch.arange(40) % classes)
    start = [] if weights is None else [StartFromWeights(weights)]
    fit(gan, small_data(source, conditional=True, seed=seed), hamgan.SGDA(), 0, *start)
    return gan


def test_a_model_with_other_classes_gives_what_fits_and_names_the_rest():
    old, fresh = started(2, seed=1).state_dict(), started(5).state_dict()
    with pytest.warns(hamgan.HamganWarning, match=r"\(8, 5\) in the file, \(8, 8\) here") as said:
        gan = started(5, old)
    (message,) = [str(each.message) for each in said if each.category is hamgan.HamganWarning]
    layers = "generator.layers.0.weight", "discriminator.layers.4.weight"
    for name, value in gan.state_dict().items():
        if not name.startswith("average."):
            is_new = name in (*layers, "discriminator.layers.4.bias")
            assert torch.equal(value, (fresh if is_new else old)[name])
            assert (name in message) == is_new
    assert torch.equal(flat(gan.average), flat(gan.generator))


@pytest.mark.filterwarnings("error::hamgan.HamganWarning")
def test_the_same_networks_load_whole_and_others_are_refused():
    old = started(2, seed=1)
    assert torch.equal(flat(started(2, old.state_dict())), flat(old))
    with pytest.raises(hamgan.InputError, match="do not fit"):
        started(2, old.state_dict(), hidden=(4, 4))
