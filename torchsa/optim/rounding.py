"""Steps too small for bf16 and fp16, kept in the mean by rounding at random."""

import torch
from torch import Tensor

from torchsa.core.directions import BLOCK, random_words

_EXPONENT_BITS = 0x7F800000


def subtract_rounding_randomly(
    param: Tensor, direction: Tensor, gain: float | Tensor, seed: int
) -> None:
    """`param -= gain * direction`, rounded up or down so that the result is unbiased."""
    generator = torch.Generator(param.device).manual_seed(seed)
    limits = torch.finfo(param.dtype)
    dense = param.contiguous()
    gains = torch.as_tensor(gain, dtype=torch.float32, device=param.device).expand(param.shape)
    blocks = (tensor.reshape(-1).split(BLOCK) for tensor in (dense, direction, gains))
    for block, heading, size in zip(*blocks):
        exact = block.float().addcmul_(heading.float(), size, value=-1)
        power_below = (exact.view(torch.int32) & _EXPONENT_BITS).view(torch.float32)
        spacing = power_below.clamp_(min=limits.tiny).mul_(limits.eps)
        below = exact.div_(spacing).floor()
        noise = random_words(len(block), 16, generator).view(torch.int16)[: len(block)]
        rounds_up = exact.sub_(below).add_(noise.float().mul_(2**-16).add_(0.5)).floor_()
        block.copy_(below.add_(rounds_up).mul_(spacing))
    if dense is not param:
        param.copy_(dense)
