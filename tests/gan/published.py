"""Small networks with the habits of well-known code bases."""

import torch
from torch import nn
from torch.nn import functional as F


class Mapping(nn.Module):
    """As StyleGAN2-ADA's: it normalises its latents, tracks their mean style, and truncates."""

    def __init__(self, classes):
        super().__init__()
        self.classes, self.dense = classes, nn.Linear(3 + classes, 4)
        self.register_buffer("w_avg", torch.zeros(4))

    def forward(self, z, c, truncation_psi=1):
        x = z.to(torch.float32)
        x = x * (x.square().mean(1, keepdim=True) + 1e-8).rsqrt()
        if self.classes:
            assert c.shape[1:] == (self.classes,), "Wrong number of dimensions"
            x = torch.cat([x, c.to(torch.float32)], 1)
        w = F.leaky_relu(self.dense(x), 0.2)
        if self.training:
            self.w_avg.copy_(w.detach().mean(0).lerp(self.w_avg, 0.9))
        return w if truncation_psi == 1 else self.w_avg.lerp(w, truncation_psi)


class StyleGenerator(nn.Module):
    def __init__(self, classes: int = 0):
        super().__init__()
        self.mapping, self.affine = Mapping(classes), nn.Linear(4, 4)
        self.const, self.weight = map(nn.Parameter, (torch.randn(4, 4, 4), torch.randn(1, 4, 3, 3)))
        self.noise_strength = nn.Parameter(torch.zeros([]))
        self.register_buffer("resample_filter", torch.full((1, 1, 2, 2), 0.25))

    def forward(self, z, c, truncation_psi=1, **synthesis_kwargs):
        return self.synthesis(self.mapping(z, c, truncation_psi=truncation_psi))

    def synthesis(self, w):
        assert self.resample_filter.dtype == torch.float32
        x = F.interpolate(self.const * self.affine(w)[:, :, None, None], scale_factor=2)
        x = F.conv2d(F.conv2d(x, self.weight / 6, padding=1), self.resample_filter, padding=1)
        x = x[..., 1:, 1:]
        return (x + torch.randn_like(x) * self.noise_strength).clamp(-256, 256)


class StyleDiscriminator(nn.Module):
    """It takes batches that split into groups of four."""

    def __init__(self):
        super().__init__()
        self.conv, self.out = nn.Conv2d(1, 4, 3, 2, 1), nn.Linear(65, 1)

    def forward(self, img, c, **block_kwargs):
        x = F.leaky_relu(self.conv(img.to(torch.float32)), 0.2).clamp(-256, 256).flatten(1)
        group = min(4, len(x))
        spread = (x.reshape(group, -1, 64).var(0, correction=0) + 1e-8).sqrt().mean(1, keepdim=True)
        x = self.out(torch.cat([x, spread.repeat(group, 1)], 1))
        assert x.dtype == torch.float32
        return x


class Residual(nn.Module):
    """As R3GAN's: its last layer starts at zero, so at first it hides the labels."""

    def __init__(self, inputs, outputs, classes=0):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, 8), nn.Linear(8, outputs, bias=False)
        self.embedding = nn.Embedding(classes, 8) if classes else None
        self.branch = nn.Linear(8, 8, bias=False)
        nn.init.zeros_(self.branch.weight)

    def forward(self, x, y=None):
        x = self.first(x.flatten(1))
        h = x if self.embedding is None else x + self.embedding(y)
        x = x + F.linear(F.leaky_relu(h, 0.2), self.branch.weight.to(x.dtype))
        return self.last(x).to(torch.float32)


def unet(dropout=0.0):
    """As pix2pix's: batch norm, dropout, and activations in place."""
    layers = nn.Conv2d(1, 8, 1), nn.BatchNorm2d(8), nn.ReLU(True), nn.Dropout(dropout)
    return nn.Sequential(*layers, nn.Conv2d(8, 1, 1), nn.Tanh())
