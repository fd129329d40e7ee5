"""What only the network's training needs: its start, and dense lessons for its guess."""

import torch

from torch_agtv.solver.learning.network import GraphNet

WIDTHS, BLOCKS, MEMORY = (24, 40, 64, 96), 1, 6
KEPT, GRAPHS, CROP, CROPS = 100, 4, 56, 2


def grown(small):
    """A larger network that computes what `small` does: all that is new starts unheard."""
    network, old = GraphNet(WIDTHS, BLOCKS, MEMORY), small.state_dict()
    for name, value in network.state_dict().items():
        if name in old:
            value[: len(old[name])] = 0
            value[tuple(map(slice, old[name].shape))] = old[name]
        elif "second" in name:
            value.zero_()
    return network


class Replay:
    """The network's recent inputs, with their truths.

    A step on its guess at the true image costs a tenth of a step through the solver.
    """

    def __init__(self, network):
        self.network, self.calls, self.seen = network, [], []
        network.register_forward_pre_hook(self._listen)

    def _listen(self, network, arguments):
        with torch.no_grad():
            self.calls.append(network.inputs(arguments[0], arguments[3]))

    def keep(self, truths):
        """Pair the calls of the last reconstruction with its truths, in units of their contrast."""
        inputs, self.calls = torch.stack(self.calls[:GRAPHS], 1), []
        if truths.ndim == 4:  # two slices of the volume
            inputs, truths = inputs[0].movedim(2, 0)[1:4:2], truths[0, 1:4:2]
        if truths.shape[-1] >= CROP:
            self.seen += [(a.clone(), b.clone()) for a, b in zip(inputs, truths, strict=True)]
            del self.seen[:-KEPT]

    def loss(self, rng):
        crops, areas = [], torch.tensor([len(truth) for _, truth in self.seen]).double().square()
        for i in rng.choice(len(areas), CROPS, p=(areas / areas.sum()).numpy()):
            inputs, truth = self.seen[i]
            scale = (truth.abs() / 3).clamp(min=1)  # a dense part counts by its ratio
            error = ((inputs[-1, 0].sinh() - truth) / scale).square().mean() + 1e-4
            room = len(truth) - CROP + 1
            box = (
                ...,
                *(slice(at, at + CROP) for at in rng.triangular(0, room / 2, room, 2).astype(int)),
            )
            crops.append((inputs[box], truth[box], scale[box] * error.sqrt()))
        inputs, truths, units = map(torch.stack, zip(*crops, strict=True))
        memory, losses = torch.zeros(CROPS, MEMORY, CROP, CROP), []
        for planes in inputs.unbind(1):
            maps = self.network.maps(torch.cat([planes, memory], 1))
            guess, memory = planes[:, 0].sinh() + 0.1 * maps[:, 0], maps[:, -MEMORY:].tanh()
            losses.append((((guess - truths) / units).square().mean((1, 2)) + 0.3).log())
        return torch.stack(losses).mean()
