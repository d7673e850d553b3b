"""Random directions Δ with E[ΔΔᵀ] = I, regenerated from a seed whenever they are needed."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_real, wide_dtype

DISTRIBUTIONS = ("rademacher", "gaussian", "sphere", "orthogonal")

# Entries drawn from one seed: few enough to stay in cache. Changing it changes every direction.
BLOCK = 2**18


class Directions:
    """`count` directions in the joint space of `params`. Only orthogonal ones are stored."""

    def __init__(self, params: Sequence[Tensor], seed: int, count: int, distribution: str) -> None:
        self._params = [as_real(param.detach()) for param in params]
        self._seed = seed
        self._draw = _signs if distribution == "rademacher" else _normals
        self._scales: list[float] | None = None
        self._stored: Sequence[Tensor] | None = None
        sizes = [param.numel() for param in self._params]
        radius = math.sqrt(sum(sizes))
        if distribution == "sphere":
            self._scales = [radius / self._length(number) for number in range(count)]
        elif distribution == "orthogonal":
            if count > sum(sizes):
                raise ValueError(
                    f"Invalid directions={count}: only {sum(sizes)} can be orthogonal in "
                    f"{sum(sizes)} dimensions. Use fewer, or another distribution."
                )
            generator = torch.Generator().manual_seed(seed)
            shape = sum(sizes), count
            normals = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
            basis, triangle = torch.linalg.qr(normals)
            # QR fixes the signs by convention. Undoing that makes Δ and -Δ equally likely.
            self._stored = (basis * triangle.diagonal().sign() * radius).T.split(sizes, dim=1)

    def blocks(self, number: int, index: int) -> Iterator[tuple[slice, Tensor]]:
        """Direction `number` on the flattened parameter `index`, a block at a time."""
        param = self._params[index]
        for start in range(0, param.numel(), BLOCK):
            stop = min(start + BLOCK, param.numel())
            if self._stored is not None:
                values = self._stored[index][number, start:stop].to(param.device, wide_dtype(param))
            else:
                generator = torch.Generator(param.device)
                generator.manual_seed(derive_seed(self._seed, number, index, start))
                values = self._draw(stop - start, generator, wide_dtype(param))
            yield slice(start, stop), values * self._scales[number] if self._scales else values

    def whole(self, number: int, index: int) -> Tensor:
        """Direction `number` on parameter `index`, in its real shape."""
        param = self._params[index]
        blocks = [values for _, values in self.blocks(number, index)]
        if not blocks:
            return torch.zeros_like(param, dtype=wide_dtype(param))
        return (blocks[0] if len(blocks) == 1 else torch.cat(blocks)).view(param.shape)

    def _length(self, number: int) -> float:
        indices = range(len(self._params))
        blocks = (values for index in indices for _, values in self.blocks(number, index))
        return math.sqrt(sum(float(values.square().sum()) for values in blocks))


def random_words(count: int, bits: int, generator: torch.Generator) -> Tensor:
    """Enough random int64 words for `count` values of so many bits."""
    words = torch.empty(-(-count * bits // 64), dtype=torch.int64, device=generator.device)
    return words.random_(-(2**63), None, generator=generator)


def _normals(count: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    return torch.randn(count, generator=generator, dtype=dtype, device=generator.device)


def _signs(count: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """One random bit for each sign, unpacked a byte at a time through a table."""
    octets = random_words(count, 1, generator).view(torch.uint8)
    return _sign_table(dtype, generator.device).index_select(0, octets.int()).view(-1)[:count]


@functools.cache
def _sign_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    rows = [[1 if octet >> bit & 1 else -1 for bit in range(8)] for octet in range(256)]
    return torch.tensor(rows, dtype=dtype, device=device)
