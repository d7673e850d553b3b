"""Recording what torch computes, below autograd, as scalar operations.

Each storage that holds a recorded value has a shadow, with a node for each entry. So views and
changes in place need no rule: they show and change the shadow as they do the storage.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.lines import Line, is_in_custom_function, users_line
from torchsa.core.torch_internals import TorchDispatchMode, storage_id
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import (
    MAX_WHOLE,
    MOVES,
    ROWS,
    CannotCompile,
    Constant,
    Graph,
    Nodes,
)
from torchsa.simulation.tape.lowering import RULES
from torchsa.simulation.tape.sites import Sites
from torchsa.simulation.watch import jumps, operations
from torchsa.simulation.watch.crossings import JumpKey
from torchsa.simulation.watch.mode import Operation, Watch, tensors_in

# They only move entries about, or add zeros, and so can be run on the nodes' own numbers.
_REARRANGING = operations.names(
    "cat stack roll flip rot90 repeat tril triu diag_embed block_diag select_scatter slice_scatter"
    " diagonal_scatter constant_pad_nd replication_pad1d reflection_pad1d"
)
# Views that torch does not declare as such.
_VIEWS = operations.names("_unsafe_view unsafe_split unsafe_split_with_sizes")
_UNRECORDED = operations.SHAPE_ONLY | operations.names("new_full is_same_size")
# They read a tensor's memory without the dispatcher.
_LEAVING = operations.ARRAY_EXITS | operations.names("dlpack data_ptr repr format deepcopy")
_DTYPES = (torch.float32, torch.float64, torch.bool, torch.int64, torch.int32)
COUNTING = operations.names("arange linspace")
_UNBOUND = -1


class Recorder(TorchDispatchMode):
    """Writes a graph while a model runs on two rows.

    Attributes:
        inputs: The tensors whose values each run must read afresh. Their entries are the places of
            the `INPUT` nodes, in order.
        draws: The count of streams that the graph draws from.
        may_number_rows: Whether it has counted up to as many as it has rows.
        fault: What stopped the recording, even if the model has caught the error.
        visits: How often it has come to each line's operation that may jump.
        marks_of_draws: What each draw depends on, besides its row.
        operations: Torch's operations so far.
    """

    is_tape = True

    def __init__(self, follows_jumps: bool) -> None:
        super().__init__()
        self.graph = Graph()
        self.sites = Sites(self.graph)
        self.inputs: list[Tensor] = []
        self.draws = self.operations = self.input_count = self.row_count = self.marks_of_draws = 0
        self.may_number_rows = False
        self.fault: CannotCompile | None = None
        self._follows_jumps, self._is_paused, self._takes_noise = follows_jumps, False, False
        # By storage. A tensor is kept with its shadow, so that no number is used twice.
        self._shadows: dict[int, tuple[np.ndarray, Tensor]] = {}
        self._own: set[int] = set()
        self.visits = Counter[tuple[Line, str]]()

    @contextmanager
    def recording(self) -> Iterator[Watch]:
        with (watch := Watch(self, None)).watching(), self:
            yield watch
        if self.fault:
            raise self.fault

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    @contextmanager
    def taking_noise(self) -> Iterator[None]:
        """In the block, torch's own uniform and exponential numbers count as draws."""
        self._takes_noise = True
        try:
            yield
        finally:
            self._takes_noise = False

    def refuse(self, reason: str) -> CannotCompile:
        self.fault = self.fault or CannotCompile(reason, users_line())
        return self.fault

    def holds(self, tensor: Tensor) -> bool:
        return storage_id(tensor) in self._shadows

    def work_in(self, dtype: torch.dtype) -> None:
        self.graph.is_single = dtype is torch.float32
        self.graph.is_double |= dtype is torch.float64

    def hold_exactly(self, tensor: Tensor) -> None:
        """Work in float64 if these are whole numbers that come near float32's last."""
        if tensor.dtype in (torch.int64, torch.int32) and (size := largest(tensor)) >= LARGE:
            if size >= _TOO_LARGE:
                raise CannotCompile("has whole numbers that are too large for float64 to count")
            self.graph.is_double = True

    def draw(self, op: ops.Op, shape: tuple[int, ...]) -> Nodes:
        """New streams' draws, for a shape that starts with the rows."""
        nodes = self.graph.by_row(op, self.draws, shape, self.marks_of_draws)
        self.draws += nodes.ids[0].size
        return nodes

    def add_input(self, tensor: Tensor, marks: int = 0) -> None:
        """Have runs read these entries afresh, and give them their gradient."""
        self._check_kind(tensor)
        places = self.input_count + np.arange(tensor.numel()).reshape(tensor.shape)
        was_single, self.graph.is_single = self.graph.is_single, False
        nodes = self.graph.leaves(ops.INPUT, places, marks | MOVES * tensor.requires_grad)
        self.graph.is_single, shadow = was_single, self._shadow(tensor)
        shadow[...] = np.where(shadow == _UNBOUND, nodes.ids, shadow)
        self.inputs.append(tensor)
        self.input_count += tensor.numel()

    def add_rows(self, tensor: Tensor, marks: int = 0) -> Tensor:
        """Have each row of a run read these entries from its row of the table."""
        self._check_kind(tensor)
        self.work_in(tensor.dtype)
        marks |= MOVES * tensor.requires_grad
        nodes = self.graph.by_row(ops.ROW, self.row_count, tensor.shape, marks)
        self.row_count += nodes.ids[0].size
        return self.bind(tensor, nodes)

    def bind(self, tensor: Tensor, nodes: Nodes) -> Tensor:
        shadow, ids = self._shadow(tensor), nodes.ids
        shadow[...] = ids.reshape(shadow.shape) if ids.size == shadow.size else ids
        self._own.add(storage_id(tensor))
        return tensor

    def read(self, tensor: Tensor) -> Nodes:
        """Its nodes, which carry a gradient only where autograd would."""
        self._check_kind(tensor)
        is_tracked = tensor.requires_grad and torch.is_grad_enabled()
        if not (is_tracked or self.holds(tensor)):
            nodes: Nodes = Constant(self.graph, self._values(tensor))
        else:
            shadow = self._shadow(tensor)
            if shadow.min(initial=0) == _UNBOUND:
                if is_tracked and storage_id(tensor) not in self._own:
                    self.add_input(tensor)
                is_unbound = shadow == _UNBOUND
                shadow[is_unbound] = self.graph.numbers(self._values(tensor)[is_unbound])
            nodes = Nodes(self.graph, shadow.copy())
            if not is_tracked and tensor.is_floating_point() and nodes.moves:
                nodes = nodes.apply(ops.HOLD)
        nodes.dtype = tensor.dtype
        return nodes

    def call(self, operation: Operation) -> tuple[Any, bool]:
        """Run one of the user's own operations, which the dispatcher then shows in parts."""
        name = operation.name
        if name in _LEAVING and not self._is_paused and self.holds(operation.args[0]):
            raise self.refuse(f"takes a value out of torch with '{name}'")
        return self.run(operation, operation.line if name in jumps.KINDS else None), True

    def run(self, operation: Operation, line: Line | None) -> Any:
        """The jumps in it are followed if it is at a user's `line`."""
        if line is not None and self._follows_jumps:
            self.visits[line, operation.name] += 1
            self.sites.key = JumpKey(line, operation.name, self.visits[line, operation.name])
        try:
            function = self._one_hot if operation.name == "one_hot" else operation.function
            return function(*operation.args, **operation.kwargs)
        finally:
            self.sites.key = None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_paused:
            return func(*args, **kwargs)
        try:
            return self._dispatched(func, args, kwargs)
        except CannotCompile as error:
            raise self.refuse(str(error)) from None

    def _dispatched(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, tags = func.overloadpacket.__name__, func.tags
        tensors = tensors_in([*args, *kwargs.values()])
        self.operations += 1
        if any(tensor.layout is not torch.strided for tensor in tensors):
            raise CannotCompile("uses a sparse tensor")
        is_held = any(map(self.holds, tensors))
        if is_held and not torch.is_grad_enabled() and is_in_custom_function():
            raise CannotCompile("calls an autograd.Function")
        if torch.Tag.nondeterministic_seeded in tags:
            return self._noise(name, func(*args, **kwargs) if self._takes_noise else None)
        is_view = func.is_view or name in _VIEWS or torch.Tag.inplace_view in tags
        is_in_place = name.startswith("__i") or (
            name.endswith("_") and name[-2] != "_" and not is_view
        )
        written = tensors_in(args[0] if is_in_place else kwargs.get("out"))
        if (name == "native_batch_norm" and args[5]) or not self._own.issuperset(
            map(storage_id, written)
        ):
            raise CannotCompile("changes a tensor that outlives its run")
        is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        if is_view or name in _UNRECORDED or not (is_held or is_tracked):
            result = func(*args, **kwargs)
            self.may_number_rows |= name in COUNTING and len(result) == ROWS
            if name == "lift_fresh" or not is_view:
                self._own.update(map(storage_id, tensors_in(result)))
            return result
        if name == "_local_scalar_dense" and args[0].dtype is torch.bool:
            self.sites.branch(self.read(args[0]), taken := func(*args))
            return taken
        return self._lowered(name.strip("_") if name[-1] == "_" else name, func, args, kwargs)

    def _lowered(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name == "_local_scalar_dense":
            raise CannotCompile("takes a value out of torch, as with .item() or a list's index")
        if (name not in RULES and name not in _REARRANGING) or "out" in kwargs:
            raise CannotCompile(f"uses the operation '{name}', which the tape does not have")
        given = [self._operand(value) for value in args]
        options = {key: self._operand(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        outputs = tensors_in(result)
        self._check_kind(outputs[0])
        for tensor in (*outputs, *tensors_in(args)):
            self.hold_exactly(tensor)
        if not outputs[0].is_floating_point():
            self.graph.is_double |= any(type(arg) is int and abs(arg) >= LARGE for arg in args[1:2])
        is_comparison = name in operations.COMPARISONS
        self.work_in(torch.result_type(*args) if is_comparison else outputs[0].dtype)
        if name in _REARRANGING:
            found = self._rearranged(name, func, given, options)
        else:
            found = RULES[name](self.sites, *given, **options)
        for output, nodes in zip(outputs, found if isinstance(found, tuple) else [found]):
            if output.numel():
                self.bind(output, nodes)
        return result

    def _rearranged(self, name: str, func: Any, given: list[Any], options: dict[str, Any]) -> Nodes:
        def numbered(value: Any) -> Any:
            if isinstance(value, Nodes):
                return torch.from_numpy(np.array(value.ids, dtype=float))
            return [numbered(item) for item in value] if isinstance(value, list) else value

        if name == "constant_pad_nd" and given[2:]:
            given[2] = self.graph.number(given[2]).ids.item()
        return Nodes(self.graph, func(*numbered(given), **options).numpy().astype(np.int32))

    def _noise(self, name: str, result: Tensor | None) -> Tensor:
        if result is None:
            raise CannotCompile(f"draws with '{name}', and not with sim.sample")
        self.work_in(result.dtype)
        op = ops.EXPONENTIAL if name == "exponential_" else ops.UNIFORM
        return self.bind(result, self.draw(op, result.shape))

    def _one_hot(self, tensor: Tensor, num_classes: int = -1) -> Tensor:
        """Torch's own reads the largest index, to check it."""
        if num_classes < 0 or self._is_paused or not self.holds(tensor):
            return nn.functional.one_hot(tensor, num_classes)
        index = self.read(tensor)
        self.sites.require((index >= 0) & (index < num_classes))
        return (tensor[..., None] == torch.arange(num_classes, device=tensor.device)).long()

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.read(value)
        return [self._operand(item) for item in value] if type(value) in (list, tuple) else value

    def _values(self, tensor: Tensor) -> np.ndarray:
        """A copy, if the model could still change them."""
        was_paused, self._is_paused = self._is_paused, True
        values = tensor.detach().numpy()
        self._is_paused = was_paused
        return values.copy() if storage_id(tensor) in self._own else values

    def _shadow(self, tensor: Tensor) -> np.ndarray:
        if (key := storage_id(tensor)) not in self._shadows:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[key] = np.full(size, _UNBOUND, np.int32), tensor
        whole, first = self._shadows[key]
        if first.dtype is not tensor.dtype:
            raise CannotCompile("views a tensor's bits as another dtype")
        if not tensor.numel():
            return np.empty(tensor.shape, np.int32)
        strides = [whole.itemsize * stride for stride in tensor.stride()]
        offset = whole.itemsize * int(tensor.storage_offset())
        return np.ndarray(tensor.shape, np.int32, whole, offset, strides)

    def _check_kind(self, tensor: Tensor) -> None:
        if not tensor.is_cpu:
            raise CannotCompile(f"has a tensor on {tensor.device}, and the tape runs on the CPU")
        if tensor.dtype not in _DTYPES and (tensor.dtype not in _NARROW or self.holds(tensor)):
            raise CannotCompile(f"computes in {tensor.dtype}")
        if type(tensor) not in (Tensor, nn.Parameter):
            raise CannotCompile(f"uses a {type(tensor).__name__}")


def largest(tensor: Tensor) -> int:
    return int(np.abs(tensor.numpy()).max(initial=0))


# A whole number past this is too near the end of float32's, or of float64's, since another
# row's may be larger.
LARGE, _TOO_LARGE = MAX_WHOLE // 16, 2**53 // 16
# Data may be stored in these, but their arithmetic overflows.
_NARROW = (torch.int16, torch.int8, torch.uint8)
