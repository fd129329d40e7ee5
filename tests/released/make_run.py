"""Writes `run/`: a scan, a run on it that was interrupted, and the volume of one that was not.

Run it with commit 0d85a75 first on the path, never with a later one.
"""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from torch_agtv import ParallelBeam, Radon, simulate
from torch_agtv.cli import main
from torch_agtv.scans.store import Store

(folder := Path(__file__).with_name("run")).mkdir()
os.chdir(folder)
rows = Radon(ParallelBeam(16, 10, det_count=16))(simulate.torso(16))
rows = simulate.gaussian_noise(rows * torch.linspace(1, 2, 19)[:, None, None], 0.05)
np.save("in.npy", rows.transpose(0, 1).numpy())
os.utime("in.npy", (0, 0))
command = ["reconstruct", "in.npy", "--angle-range", "0", "162", "--center", "7.5", "-o"]
main([*command, "whole.npy"])
put = Store.put


def put_one(self, index, *slab):
    if index:
        raise KeyboardInterrupt
    put(self, index, *slab)


with mock.patch.object(Store, "put", put_one):
    main([*command, "out.npy"])
Path("out.npy.partial/lock").unlink(missing_ok=True)
Path("whole.npy.json").unlink()
