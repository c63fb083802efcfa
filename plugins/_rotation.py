"""A fixed random rotation, shared by the built-in systems that hide their axes."""

import numpy as np
import torch


def random_rotation(dim: int, seed: int) -> torch.Tensor:
    q, r = np.linalg.qr(np.random.RandomState(seed).standard_normal((dim, dim)))
    return torch.from_numpy(q * np.sign(np.diag(r)))
