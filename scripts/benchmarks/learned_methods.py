"""Trainable reconstructions on our projector. Each can be moved to another scan."""

import itertools

import torch
from torch import nn
from torch.nn import functional

from torch_agtv import AGTVReconstructor, IterationOptions


def _convolutions(*widths):
    layers = []
    for given, made in itertools.pairwise(widths):
        layers += [nn.Conv2d(given, made, 3, padding=1), nn.PReLU(made, 0.1)]
    return nn.Sequential(*layers)


def _correction(*widths):
    """It starts at zero, so that an untrained network does no harm."""
    layers = _convolutions(*widths)[:-1]
    for parameter in layers[-1].parameters():
        nn.init.zeros_(parameter)
    return layers


class UNet(nn.Module):
    """Adds a correction to the first of its channels."""

    def __init__(self, channels, widths):
        super().__init__()
        pairs = list(itertools.pairwise(widths))
        self.enter, self.leave = (
            _convolutions(channels, widths[0], widths[0]),
            _correction(widths[0], 1),
        )
        self.down = nn.ModuleList(_convolutions(a, b, b) for a, b in pairs)
        self.up = nn.ModuleList(_convolutions(a + b, a, a) for a, b in pairs)

    def forward(self, images):
        levels = [self.enter(images.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(functional.avg_pool2d(levels[-1], 2)))
        hidden = levels.pop()
        for up in self.up[::-1]:
            larger = functional.interpolate(hidden, scale_factor=2)
            hidden = up(torch.cat([levels.pop(), larger], 1))
        return images[:, 0] + self.leave(hidden)[:, 0]


class FBPUNet(nn.Module):
    """After Jin, McCann, Froustey and Unser (2017)."""

    def __init__(self, radon, width):
        super().__init__()
        self.unet = UNet(1, [width * 2**level for level in range(3)])
        self.use(radon)

    def use(self, radon):
        self.radon = radon

    def forward(self, sinograms):
        return self.unet(self.radon.fbp(sinograms, "hann").unsqueeze(1))


class LearnedPrimalDual(nn.Module):
    """After Adler and Öktem (2018), with five primal and five dual channels.

    It starts from FBP and goes back by FBP, which unlike the adjoint keeps its scale on another
    count of views.
    """

    CHANNELS, ITERATIONS = 5, 5

    def __init__(self, radon, width):
        super().__init__()
        own = self.CHANNELS
        self.dual, self.primal = (
            nn.ModuleList(
                _correction(own + more, width, width, own) for _ in range(self.ITERATIONS)
            )
            for more in (2, 1)
        )
        self.use(radon)

    def use(self, radon):
        self.radon = radon

    def forward(self, sinograms):
        radon, length = self.radon, self.radon.image_size[0] / 4  # brings rays to about one
        primal = radon.fbp(sinograms, "hann").unsqueeze(1).expand(-1, self.CHANNELS, -1, -1)
        data = sinograms.unsqueeze(1) / length
        dual = torch.zeros_like(data).expand(-1, self.CHANNELS, -1, -1)
        for update_dual, update_primal in zip(self.dual, self.primal, strict=True):
            residual = (radon(primal[:, 1:2]) / length - data) * 10  # and their noise too
            inputs = torch.cat([dual, residual, data], 1)
            dual = dual + update_dual(inputs.contiguous(memory_format=torch.channels_last))
            back = radon.fbp((dual[:, :1] + residual) * length / 10)
            inputs = torch.cat([primal, back], 1)
            primal = primal + update_primal(inputs.contiguous(memory_format=torch.channels_last))
        return primal[:, 0]


class LayerUNet(nn.Module):
    """Our layer, with λ and γ to learn, and a U-Net that sees its image and its residual's FBP."""

    def __init__(self, radon, width):
        super().__init__()
        self.layer = AGTVReconstructor(
            radon, learnable=True, iterations=IterationOptions(outer=4, inner=10)
        )
        self.unet = UNet(2, [width * 2**level for level in range(3)])

    def use(self, radon):
        self.layer = self.layer.on(radon)

    def inputs(self, sinograms):
        image, radon = self.layer(sinograms), self.layer.radon
        return torch.stack([image, radon.fbp(sinograms - radon(image))], 1)

    def forward(self, sinograms):
        return self.unet(self.inputs(sinograms))


class FrozenLayerUNet(LayerUNet):
    """Only the U-Net learns, so each scan is solved once, within the training's time."""

    SCANS = 512  # more would leave too little of that time

    def __init__(self, radon, width):
        super().__init__(radon, width)
        self.layer.requires_grad_(False)
        self.solved = {}

    def forward(self, sinograms):
        keys = [hash(each.numpy().tobytes()) for each in sinograms]
        for key, sinogram in zip(keys, sinograms, strict=True):
            if key not in self.solved:
                self.solved[key] = self.inputs(sinogram[None])
        return self.unet(torch.cat([self.solved[key] for key in keys]))
