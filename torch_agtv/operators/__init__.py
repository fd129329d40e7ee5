"""Linear `nn.Module`s on one shared autograd rule, and the fused steps on a neighbour table."""
