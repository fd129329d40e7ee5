"""The neighbours of a batch, by the search that suits its device."""

from typing import Any

import torch
from torch import Tensor

from torch_agtv.graph import device_search, engines
from torch_agtv.graph.search import Search, detached, nearest
from torch_agtv.kernels.table import Table


def neighbours(
    features: Tensor, search: Search, locality: Any, thickness: Any, previous: Table | None = None
) -> Table:
    """For (B, C, *size) features. See `search.nearest`; each sample may have its own lengths."""

    def find(batch: Tensor, lengths: Tensor, earlier: Tensor | None = None) -> Tensor:
        if engines.stays_on_device(search.method, batch.device):
            return device_search.nearest(batch, search, lengths[:, 0], lengths[:, 1], earlier)
        tables = [
            nearest(batch[i], search, step, spacing, None if earlier is None else earlier[i])
            for i, (step, spacing) in enumerate(lengths.tolist())
        ]
        return tables[0][None] if len(tables) == 1 else torch.stack(tables)

    one = features.new_ones(len(features), *[1] * (features.ndim - 2))
    lengths = torch.cat([one * locality, one * thickness], 1).flatten(1)
    return Table(detached(find, features, lengths, *[previous.index] if previous else []))
