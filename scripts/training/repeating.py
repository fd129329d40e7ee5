"""What lets a run repeat exactly, and resume."""

import torch


def one_thread():
    torch.set_num_threads(1)  # the order of a convolution's sums depends on them
    torch.set_flush_denormal(True)


def write(value, path):
    torch.save(value, draft := path.with_suffix(".draft"))
    draft.replace(path)


def resumed(path, settings):
    """What was written after the settings, if they are these."""
    found, *state = torch.load(path, weights_only=True)
    if found != settings:
        raise SystemExit(f"{path} is of the run {found}; repeat that, or delete the file")
    return state
