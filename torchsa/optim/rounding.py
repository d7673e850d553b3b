"""Steps too small for bf16 and fp16, kept in the mean by rounding at random."""

import random

import torch
from torch import Tensor

from torchsa.feasible.directions import block_size, random_words

_EXPONENT_BITS = 0x7F800000
# A bf16 is the upper half of an fp32, so noise of this many bits covers exactly one spacing.
_NOISE_BITS = 16


def is_narrow(tensor: Tensor) -> bool:
    """Whether the tensor's dtype is narrower than fp32."""
    return tensor.element_size() < 4


class RandomRounding:
    """Rounds up or down with the chances that leave each entry unbiased.

    That needs uniform noise for each entry, but not independent noise, and drawing it costs more
    than all the arithmetic. So each block reads one pool of noise from a random offset.
    """

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._pools: dict[torch.device, Tensor] = {}

    def store(self, exact: Tensor, target: Tensor) -> None:
        """Round the fp32 tensor `exact`, which is used up, into `target`."""
        noise = self._noise(exact.numel(), exact.device).view(exact.shape)
        if target.dtype == torch.bfloat16:
            exact.view(torch.int32).add_(noise).bitwise_and_(-(2**_NOISE_BITS))
            target.copy_(exact)
        else:
            target.copy_(_rounded(exact, target.dtype, noise.float().mul_(2**-_NOISE_BITS)))

    def subtract(self, param: Tensor, direction: Tensor, gain: float | Tensor) -> None:
        """`param -= gain * direction`, a block at a time."""
        dense, length = param.contiguous(), block_size(param.device)
        gains = torch.as_tensor(gain, dtype=torch.float32, device=param.device).expand(param.shape)
        blocks = (tensor.reshape(-1).split(length) for tensor in (dense, direction, gains))
        for block, heading, size in zip(*blocks):
            self.store(block.float().addcmul_(heading.float(), size, value=-1), block)
        if dense is not param:
            param.copy_(dense)

    def _noise(self, count: int, device: torch.device) -> Tensor:
        pool = self._pools.get(device)
        if pool is None or len(pool) < count * 3 // 2:
            generator = torch.Generator(device).manual_seed(self._random.getrandbits(63))
            words = random_words(2 * count, _NOISE_BITS, generator)
            pool = self._pools[device] = words.view(torch.int16).int().add_(2 ** (_NOISE_BITS - 1))
        start = self._random.randrange(len(pool) - count + 1)
        return pool[start : start + count]


def _rounded(exact: Tensor, dtype: torch.dtype, uniforms: Tensor) -> Tensor:
    """`exact`, which is used up, on the grid of `dtype`."""
    limits = torch.finfo(dtype)
    power_below = (exact.view(torch.int32) & _EXPONENT_BITS).view(torch.float32)
    spacing = power_below.clamp_(min=limits.tiny).mul_(limits.eps)
    below = exact.div_(spacing).floor()
    rounds_up = exact.sub_(below).add_(uniforms).floor_()
    return below.add_(rounds_up).mul_(spacing)
