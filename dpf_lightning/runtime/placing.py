"""Constants on a run's device, uploaded once."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_copies = WeakTensorKeyDictionary()


def placed(constant: Tensor, like: Tensor) -> Tensor:
    """On the device of `like`, and in its dtype if both hold reals. Never write to the result."""
    are_real = constant.is_floating_point() and like.is_floating_point()
    dtype: torch.dtype = like.dtype if are_real else constant.dtype
    if constant.device == like.device or (constant.requires_grad and torch.is_grad_enabled()):
        return constant.to(like.device, dtype)
    copies, key = _copies.setdefault(constant, {}), (like.device, dtype)
    # The version counts writes, so a plugin's scratch tensor is uploaded again.
    if key not in copies or copies[key][0] != constant._version:
        copies[key] = constant._version, constant.detach().to(like.device, dtype)
    copy: Tensor = copies[key][1]
    return copy
