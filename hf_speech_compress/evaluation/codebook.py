"""The user's own k-means centroids, in place of ours."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import UserError, first_line
from ..options import require

MAX_UNITS = 100_000


def read_codebook(path: str | os.PathLike[str], layers: Sequence[int], width: int) -> Tensor:
    """(units, width), for the one hidden state in `layers`."""
    require(len(layers) == 1, "--codebook needs the one hidden state that it was fitted on, such as --layers 9.")
    try:
        values = np.lib.format.open_memmap(os.path.expanduser(path), "r")  # which never unpickles
    except (OSError, ValueError) as error:
        raise UserError(
            f"--codebook {path} is not a .npy file of numbers ({first_line(error)}). "
            'Of a k-means from scikit-learn, save np.save("codebook.npy", kmeans.cluster_centers_).'
        ) from None
    require(
        values.ndim == 2 and values.shape[1] == width and 2 <= len(values) <= MAX_UNITS and values.dtype.kind == "f",
        f"--codebook: expected 2 to {MAX_UNITS:,} rows of {width} floats, the teacher's width; found {values.dtype} "
        f"of shape {values.shape}.",
    )
    require(bool(np.isfinite(values).all()), f"--codebook {path} holds values that are not finite.")
    return torch.from_numpy(np.array(values, np.float32))
