"""What `AGTVReconstructor.solve` reports. Per-sample tensors have the batch's shape."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Record:
    """One outer iteration. A sample that has stopped repeats its last values, with 0 iterations.

    Attributes:
        iterations: Inner iterations taken.
        objective: The objective on this iteration's graph.
        residual: ‖Ax - b‖ / ‖b‖, over the rays that are not masked.
        change: ‖x - x_before‖² / ‖x‖².
    """

    iterations: Tensor
    objective: Tensor
    residual: Tensor
    change: Tensor


@dataclass(frozen=True)
class Result:
    """A reconstruction, and how it came about.

    Attributes:
        image: (..., H, W).
        lam: The λ of each sample's last outer iteration.
        gamma: Its γ; (..., H, W) if it was given per pixel.
        ray_weights: The weight of each ray in the data term.
        neighbours: (..., K, H, W): each pixel's neighbours in the last graph, numbered row by row.
        history: One record for each outer iteration.
        converged: Whether the last change was below the tolerance, or 1e-3 if none was set.
    """

    image: Tensor
    lam: Tensor
    gamma: Tensor
    ray_weights: Tensor
    neighbours: Tensor
    history: tuple[Record, ...]
    converged: Tensor
