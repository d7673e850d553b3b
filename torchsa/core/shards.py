"""Parameters that are `DTensor`s, as `fully_shard` makes them, of which a rank holds a part."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.torch_internals import global_forward_pre_hook


def is_sharded(tensor: Tensor) -> bool:
    return isinstance(tensor, _if_imported("torch.distributed.tensor", "DTensor"))


def local_part(tensor: Any, like: Any = None) -> Tensor:
    """This rank's entries, not copied unless they must be laid out anew to match `like`'s."""
    if not is_sharded(tensor):
        return tensor
    if like is not None and tensor.placements != like.placements:
        tensor = tensor.redistribute(placements=like.placements)
    return tensor.to_local()


def is_finite(tensor: Any) -> bool:
    """Whether every entry is. A `DTensor`'s own `all()` answers for this rank alone."""
    if is_sharded(tensor):
        return not tensor.isfinite().logical_not().sum().full_tensor()
    return bool(tensor.isfinite().all())


def are_finite(tensors: Iterable[Tensor]) -> bool:
    """Whether every entry of each is, with one wait for each device."""
    flags: dict[torch.device, list[Tensor]] = {}
    for tensor in tensors:
        if not tensor.is_meta:
            flag = (
                torch.tensor(is_finite(tensor)) if is_sharded(tensor) else tensor.isfinite().all()
            )
            flags.setdefault(flag.device, []).append(flag)
    return all(torch.stack(found).all() for found in flags.values())


def mean_entry(tensor: Tensor) -> Tensor:
    """`tensor.mean()`, which in torch 2.6 gives uneven shards equal weights."""
    return (tensor / tensor.numel()).sum() if is_sharded(tensor) else tensor.mean()


def refuse_sharded(
    owner: str, params: Iterable[Tensor], sources: Iterable[Tensor | nn.Module] = ()
) -> None:
    """Refuse `params`, which come from `sources`, if they are sharded."""
    # After a forward pass a sharded module may show whole copies, which it later throws away.
    modules = (m for source in sources if isinstance(source, nn.Module) for m in _sharding(source))
    if any(map(is_sharded, params)) or any(
        param.requires_grad for module in modules for param in module.parameters()
    ):
        raise ValueError(
            f"Invalid params sharded by fully_shard (FSDP2) or held as DTensors: {owner} needs "
            "whole tensors. Use DistributedDataParallel, or pass only tensors that are "
            "not sharded."
        )


@contextmanager
def gathering_anew() -> Iterator[None]:
    """For a block whose shards differ from those before and after it.

    A sharded module may keep the whole weights from one forward pass for the next, and the
    outermost does by default. So each that is called drops them first, and again at the end.
    """
    called: dict[int, Any] = {}

    def notice(root: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling() or id(root) in called:
            return
        for module in _sharding(root):
            if id(module) not in called:
                called[id(module)] = module
                module.reshard()

    try:
        with global_forward_pre_hook(notice):
            yield
    finally:
        for module in called.values():
            module.reshard()


def _sharding(root: nn.Module) -> list[Any]:
    """The modules under `root` that `fully_shard` was called on."""
    kind = _if_imported("torch.distributed.fsdp", "FSDPModule")
    return [module for module in root.modules() if isinstance(module, kind)] if kind else []


def _if_imported(module: str, name: str) -> Any:
    """A class for `isinstance`. Importing it would take a second, and until then none exists."""
    return getattr(sys.modules.get(module), name, ())
