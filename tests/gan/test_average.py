import lightning as L
import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

import hamgan
from tests.gans import assert_same_state, fit, flat, small_data, small_gan


def test_an_after_step_of_ones_own_leaves_the_average_going():
    class Quiet(hamgan.GAN):
        def after_step(self):
            pass

    own, plain = Quiet(*small_gan().children(), ema_decay=0.9), small_gan(ema_decay=0.9)
    for gan in own, plain:
        fit(gan, small_data(), hamgan.SGDA(0.5), 3)
    assert_same_state(own, plain)
    assert not torch.equal(flat(own.average), flat(small_gan().generator))


def test_statistics_are_averaged_as_the_weights_are_and_other_buffers_are_copied():
    class Statistics(L.Callback):
        mean = torch.stack([torch.zeros(8), torch.ones(8)])

        def on_train_batch_end(self, trainer, gan, *_):
            norm, decay = gan.generator[1][0], (1 / 10, 2 / 11, 0.2)[trainer.global_step - 1]
            now = torch.stack([norm.running_mean, norm.running_var])
            self.mean = decay * self.mean + (1 - decay) * now
            assert not torch.equal(self.mean, now)

    def layer():
        return nn.Sequential(nn.BatchNorm1d(8), spectral_norm(nn.Linear(8, 8)))

    gan, wanted = small_gan(layer, ema_decay=0.2), Statistics()
    fit(gan, small_data(), hamgan.SGDA(0.5), 3, wanted)
    norm, spectral = gan.average[1]
    torch.testing.assert_close(torch.stack([norm.running_mean, norm.running_var]), wanted.mean)
    assert norm.num_batches_tracked == 3
    assert [vector.norm().item() for vector in spectral.buffers()] == pytest.approx([1, 1])
