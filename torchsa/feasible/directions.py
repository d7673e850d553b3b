"""Random directions Δ with E[ΔΔᵀ] = I, regenerated from a seed whenever they are needed."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_real, wide_dtype

DISTRIBUTIONS = ("rademacher", "gaussian", "sphere", "orthogonal")

# Entries drawn from one seed. Changing it changes every direction.
BLOCK = 2**18
# Entries worked on at once, in whole blocks. A CPU needs them to stay in cache. An accelerator pays
# for each kernel launch instead, so it takes as many as make a temporary of 64 MB.
CPU_BLOCK = BLOCK
ACCELERATOR_BLOCK = 64 * BLOCK

_WORD_BITS = 64
# Up to torch 2.12, MPS refuses the range of an int64, and draws any integer as an int32. So other
# devices than these fill a word in quarters, whose range fits in that with room to spare.
_DRAW_WHOLE_WORDS = ("cpu", "cuda", "xpu")

# How many entries each generator gives. All but the last give whole words.
_Draws = Sequence[tuple[int, torch.Generator]]


def block_size(device: torch.device) -> int:
    """How many entries of a large tensor to work on at a time. No direction depends on it."""
    return CPU_BLOCK if device.type == "cpu" else ACCELERATOR_BLOCK


class Directions:
    """`count` directions in the joint space of `params`. Only orthogonal ones are stored.

    Under `"rank_one"` a matrix's direction is uvᵀ, for independent signs u and v. Its entries are
    still uncorrelated signs. A vector gets the signs of `"rademacher"`.
    """

    def __init__(self, params: Sequence[Tensor], seed: int, count: int, distribution: str) -> None:
        self._params = [as_real(param.detach()) for param in params]
        self._seed = seed
        self.is_rank_one = distribution == "rank_one"
        self._draw = _signs if distribution in ("rademacher", "rank_one") else _normals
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

    def has_factors(self, index: int) -> bool:
        """Whether the directions on parameter `index` are outer products."""
        return self.is_rank_one and self._params[index].ndim > 1

    def factors(self, number: int, index: int) -> tuple[Tensor, Tensor]:
        """The signs u along the first dimension and v along the others, shaped to broadcast."""
        param = self._params[index]
        height, rest = len(param), param.shape[1:]
        generator = self._generator(number, index, 0)
        signs = _signs([(height + rest.numel(), generator)], param.dtype)
        return signs[:height].view(height, *[1] * len(rest)), signs[height:].view(1, *rest)

    def blocks(self, number: int, index: int) -> Iterator[tuple[slice, Tensor]]:
        """Direction `number` on the flattened parameter `index`, a block at a time."""
        param = self._params[index]
        if self.has_factors(index):
            column, row = self.factors(number, index)
            yield slice(0, param.numel()), (column.to(wide_dtype(param)) * row).view(-1)
            return
        length = block_size(param.device)
        for start in range(0, param.numel(), length):
            stop = min(start + length, param.numel())
            if self._stored is not None:
                values = self._stored[index][number, start:stop].to(param.device, wide_dtype(param))
            else:
                draws = [
                    (min(BLOCK, stop - first), self._generator(number, index, first))
                    for first in range(start, stop, BLOCK)
                ]
                values = self._draw(draws, wide_dtype(param))
            yield slice(start, stop), values * self._scales[number] if self._scales else values

    def whole(self, number: int, index: int) -> Tensor:
        """Direction `number` on parameter `index`, in its real shape."""
        param = self._params[index]
        blocks = [values for _, values in self.blocks(number, index)]
        if not blocks:
            return torch.zeros_like(param, dtype=wide_dtype(param))
        return _joined(blocks).view(param.shape)

    def joined_signs(self, number: int, indices: Sequence[int]) -> Tensor:
        """The signs of several vectors, each of one block at most, end to end."""
        params = [self._params[index] for index in indices]
        # Each is drawn in whole words, as it would be alone.
        lengths = [-(-param.numel() // _WORD_BITS) * _WORD_BITS for param in params]
        draws = [(n, self._generator(number, index, 0)) for n, index in zip(lengths, indices)]
        signs = _signs(draws, wide_dtype(params[0])).split(lengths)
        return _joined([part[: param.numel()] for part, param in zip(signs, params)])

    def _generator(self, number: int, index: int, start: int) -> torch.Generator:
        generator = torch.Generator(self._params[index].device)
        return generator.manual_seed(derive_seed(self._seed, number, index, start))

    def _length(self, number: int) -> float:
        indices = range(len(self._params))
        blocks = (values for index in indices for _, values in self.blocks(number, index))
        return math.sqrt(sum(float(values.square().sum()) for values in blocks))


def random_words(count: int, bits: int, generator: torch.Generator) -> Tensor:
    """Enough random int64 words for `count` values of so many bits."""
    words = torch.empty(-(-count * bits // _WORD_BITS), dtype=torch.int64, device=generator.device)
    if generator.device.type in _DRAW_WHOLE_WORDS:
        return words.random_(-(2**63), None, generator=generator)
    words.view(torch.int16).random_(-(2**15), 2**15, generator=generator)
    return words


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _normals(draws: _Draws, dtype: torch.dtype) -> Tensor:
    return _joined([torch.randn(n, generator=g, dtype=dtype, device=g.device) for n, g in draws])


def _signs(draws: _Draws, dtype: torch.dtype) -> Tensor:
    """One random bit for each sign, unpacked a byte at a time through a table."""
    words = _joined([random_words(count, 1, generator) for count, generator in draws])
    signs = _sign_table(dtype, words.device).index_select(0, words.view(torch.uint8).int())
    return signs.view(-1)[: sum(count for count, _ in draws)]


@functools.cache
def _sign_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    rows = [[1 if octet >> bit & 1 else -1 for bit in range(8)] for octet in range(256)]
    return torch.tensor(rows, dtype=dtype, device=device)
