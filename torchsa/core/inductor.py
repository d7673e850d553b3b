"""Compiling a function of tensors with Inductor, for any count of rows.

`torch.compile` would check its guards and pass through its wrappers at each call, which takes far
longer than a small kernel does. The caller here has already checked the signatures.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core import torch_internals

# A product with a matrix of at most so many entries is faster fused than as a call to the library.
_SMALL_MATRIX = 256
# Below this, four terms of the series for tanh are as exact as fp32.
_TANH_SERIES = 0.25


class Signature(NamedTuple):
    """A size of `None` is the count of rows."""

    shape: tuple[int | None, ...]
    dtype: torch.dtype
    device: torch.device
    has_graph: bool


class Compiler:
    """Its functions take the count of rows first, which is symbolic unless it is 1."""

    def __init__(self, rows: int) -> None:
        self._mode, self.rows = torch_internals.symbolic_size(rows)
        self._allowed = {rows: True}

    def symbolic(self) -> Any:
        """A context in which tensors have shapes and no values."""
        return torch_internals.symbolically(self._mode)

    def example(self, signature: Signature) -> Tensor:
        shape = [self.rows if size is None else size for size in signature.shape]
        with self.symbolic():
            made = torch.empty(shape, dtype=signature.dtype, device=signature.device)
        return made.requires_grad_(signature.has_graph)

    def allows(self, rows: int) -> bool:
        """Whether all that was assumed of the count in compiling holds for this one."""
        if rows not in self._allowed:
            self._allowed[rows] = torch_internals.guards_hold(self._mode, self.rows, rows)
        return self._allowed[rows]

    def compile(
        self, function: Callable[..., list[Tensor]], signatures: Sequence[Signature]
    ) -> tuple[Callable[[list[Any]], Sequence[Tensor]], list[Signature]]:
        """The code, which takes a list of contiguous tensors, and its results' signatures."""
        from torch.fx.experimental.proxy_tensor import make_fx

        def contiguous(*arguments: Any) -> list[Tensor]:
            results = function(*arguments)
            return [r.detach().clone(memory_format=torch.contiguous_format) for r in results]

        inputs = [self.rows, *(self.example(part._replace(has_graph=False)) for part in signatures)]
        # Autograd must run before the in-place operations are taken out.
        with self.symbolic(), torch.enable_grad():
            graph = make_fx(contiguous, tracing_mode="symbolic")(*inputs)
        graph.graph.eliminate_dead_code(lambda node: node.op != "call_function" or node.is_impure())
        graph.recompile()
        if any(torch.Tag.nondeterministic_seeded in _tags(node) for node in graph.graph.nodes):
            raise ValueError("It draws random numbers of its own.")
        table = torch_internals.inductor_decompositions() | _FASTER
        with self.symbolic(), torch.no_grad():
            graph = make_fx(torch.func.functionalize(graph), table, "symbolic")(*inputs)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        outputs: Any = graph.graph.output_node().args[0]
        results = [node.meta["val"] for node in outputs]
        found = [Signature(tuple(r.shape), r.dtype, r.device, False) for r in results]
        return torch_internals.inductor_compile(graph, inputs, self._mode), found


def _tags(node: Any) -> Sequence[torch.Tag]:
    return getattr(node.target, "tags", ())


def _is_small(*sizes: Any) -> bool:
    """Whether two of a product's three sizes are fixed, and make a small matrix."""
    fixed = sorted(size for size in sizes if isinstance(size, int))
    return len(fixed) >= 2 and fixed[0] * fixed[1] <= _SMALL_MATRIX


def _mm(left: Tensor, right: Tensor) -> Any:
    if not _is_small(*left.shape, right.shape[1]):
        return NotImplemented
    return (left[:, :, None] * right[None]).sum(1)


def _addmm(bias: Tensor, left: Tensor, right: Tensor, beta: Any = 1, alpha: Any = 1) -> Any:
    product = _mm(left, right)
    return product if product is NotImplemented else beta * bias + alpha * product


def _tanh(x: Tensor) -> Any:
    """Through `exp`, which is several times as fast. Near 0 that cancels, so a series serves."""
    if x.dtype is not torch.float32:
        return NotImplemented
    square = x * x
    series = x + x * square * (-1 / 3 + square * (2 / 15 - square * (17 / 315)))
    return torch.where(square < _TANH_SERIES**2, series, 1 - 2 / ((2 * x).exp() + 1))


_FASTER: dict[Any, Any] = {
    torch.ops.aten.mm.default: _mm,
    torch.ops.aten.addmm.default: _addmm,
    torch.ops.aten.tanh.default: _tanh,
}
