"""Muon (Jordan et al. 2024) for convolutions; torch's own takes matrices only."""

import torch

MOMENTUM = 0.92
QUINTIC = 3.4445, -4.775, 2.0315  # five rounds of it bring every singular value near one


def orthogonalised(matrix):
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix, (linear, cubic, quintic) = matrix / (matrix.norm() + 1e-12), QUINTIC
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Steps along Nesterov's momentum, with all its singular values made alike."""

    def __init__(self, parameters, decay):
        super().__init__(parameters, {"lr": 0.0, "decay": decay})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        for value in (each for each in group["params"] if each.grad is not None):
            mean = self.state[value].setdefault("mean", torch.zeros_like(value))
            ahead = value.grad.lerp(mean.lerp_(value.grad, 1 - MOMENTUM), MOMENTUM)
            direction = orthogonalised(ahead.reshape(len(value), -1)).reshape(value.shape)
            value.sub_(direction + group["decay"] * value, alpha=group["lr"])
