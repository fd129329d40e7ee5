"""The neighbours of a batch, by the search that suits its device."""

from typing import Any

import torch
from torch import Tensor

from torch_agtv.graph import device_search, engines
from torch_agtv.graph.search import APART, THINNEST, Search, detached, nearest
from torch_agtv.kernels.table import Table
from torch_agtv.kernels.window import LARGEST


def _bounded(features: Tensor) -> Tensor:
    features = features.float()
    if features.is_cpu and all(abs(each) <= LARGEST for each in features.aminmax()):
        return features  # on the CPU, a look costs less than a copy
    return features.nan_to_num().clamp_(-LARGEST, LARGEST)


def neighbours(
    features: Tensor, search: Search, locality: Any, thickness: Any, previous: Table | None = None
) -> Table:
    """For (B, C, *size) features. See `search.nearest`; each sample may have its own lengths."""

    def find(batch: Tensor, lengths: Tensor, earlier: Tensor | None = None) -> Tensor:
        batch, localities = _bounded(batch), lengths[:, 0].nan_to_num(LARGEST).clamp(max=LARGEST)
        thicknesses = lengths[:, 1].nan_to_num(APART).clamp(THINNEST, APART)
        if engines.stays_on_device(search.method, batch.device):
            return device_search.nearest(batch, search, localities, thicknesses, earlier)
        tables = [
            nearest(batch[i], search, step, spacing, None if earlier is None else earlier[i])
            for i, (step, spacing) in enumerate(
                zip(localities.tolist(), thicknesses.tolist(), strict=True)
            )
        ]
        return tables[0][None] if len(tables) == 1 else torch.stack(tables)

    one = features.new_ones(len(features), *[1] * (features.ndim - 2))
    lengths = torch.cat([one * locality, one * thickness], 1).flatten(1)
    return Table(detached(find, features, lengths, *[previous.index] if previous else []))
