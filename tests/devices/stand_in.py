"""An accelerator with two devices and the limits of Apple's MPS, whose kernels are the CPU's.

It is registered through torch's `PrivateUse1`, which cannot be undone, so it needs a process of its
own. Its tensors are plain `Tensor`s, and not a subclass, so that views, `.data` and `Module.to` go
the way that they go on a GPU. Each storage is labelled with the device, and points into the memory
of a CPU storage that it keeps alive.
"""

import collections
import functools
import weakref

import torch
from torch import Tensor
from torch.utils import backend_registration

from torchsa.core import streams

NAME = "standin"
DEVICES = 2
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
WHY_NOT = f"torch {torch.__version__} cannot register a device from Python"

aten = torch.ops.aten
_HostGenerator = torch.Generator
_CPU = torch.device("cpu")
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)
_TOO_WIDE = (torch.float64, torch.complex128)
# These only describe memory, so the CPU's kernels serve as they are.
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
# As on a GPU, these take their indices from the CPU too.
_INDEXING = {aten.index, aten.index_put_, aten._index_put_impl_}
# The host must wait for their results, or to learn their results' shapes.
_WAITING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2}
# What would have made the host wait for a real device. A test clears it, and then counts.
WAITS = collections.Counter()
_LIBRARIES = []  # A registration ends with its library.
_GENERATORS = weakref.WeakValueDictionary()  # A generator reaches a kernel without its class.


class Generator(_HostGenerator):
    """The CPU's generator, under the device's name and with other numbers for the same seed."""

    def __new__(cls, device):
        return super().__new__(cls)

    def __init__(self, device):
        self._device = _indexed(device)
        _GENERATORS[self._cdata] = self

    @property
    def device(self):
        return self._device

    def manual_seed(self, seed):
        super().manual_seed(seed ^ 0x5A5A5A5A)
        return self


class _AnyGenerator(type):
    """Stands for `torch.Generator`, which a device that is written in Python cannot extend."""

    def __call__(cls, device="cpu"):
        return (Generator if torch.device(device).type == NAME else _HostGenerator)(device)

    def __instancecheck__(cls, instance):
        return isinstance(instance, _HostGenerator)


class Module:
    """What `torch.cuda` is to CUDA."""

    default_generators = ()

    def is_available(self):
        return True

    def is_initialized(self):
        return True

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return DEVICES

    def current_device(self):
        return 0

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def manual_seed_all(self, seed):
        for generator in self.default_generators:
            generator.manual_seed(seed)

    def get_rng_state(self, device=NAME):
        return self.default_generators[_indexed(device).index].get_state()


MODULE = Module()


def register():
    """Make `"standin"` a device of this process."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, MODULE)
    MODULE.default_generators = tuple(Generator(f"{NAME}:{i}") for i in range(DEVICES))
    torch.Generator = _AnyGenerator("Generator", (), {})
    streams.ACCELERATORS.append(MODULE)
    # Autograd would want a thread for each device, and is told of only one.
    torch.autograd.set_multithreading_enabled(False)

    others, named = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _LIBRARIES.extend([others, named])
    others.fallback(_run, "PrivateUse1")
    kernels = {name: functools.partial(_run, _operator(name)) for name in _kept_whole()}
    kernels |= {
        name: functools.partial(_operator(name).redispatch, _CPU_KERNEL)
        for name in (*_VIEWS, "set_.source_Storage", "set_.source_Storage_storage_offset")
    }
    kernels |= {"_copy_from": _copy, "random_.from": _random, "_to_copy": _to_copy}
    for name, kernel in kernels.items():
        named.impl(name, kernel, "PrivateUse1")

    # So that `Module.to` keeps its parameters, as it does between the CPU and a GPU.
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        named.impl("_has_compatible_shallow_copy_type", lambda *_: True, key)

    # Torch has no allocator for the device, so it cannot make a storage there by itself.
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda storage: (
        _labelled(clone(_host_storage(storage)), storage.device)
        if storage.device.type == NAME
        else clone(storage)
    )
    torch.serialization.register_package(0, lambda storage: None, _restored)
    # Printing widens to float64 on any device but MPS.
    torch._tensor_str.tensor_totype = Tensor.float


def _kept_whole():
    """The operators that torch would split into smaller ones, each a slow call of Python."""
    names = torch._C._dispatch_get_registrations_for_dispatch_key
    split = set(names("CPU")) & set(names("CompositeExplicitAutogradNonFunctional"))
    return [name.removeprefix("aten::") for name in split] + ["clone", "sum", "mean", "stack"]


def _operator(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def _restored(storage, location):
    return _labelled(storage, _indexed(location)) if location.startswith(NAME) else None


def _indexed(device):
    index = torch.device(device).index
    return torch.device(NAME, MODULE.current_device() if index is None else index)


def _labelled(host, device):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), device, host.nbytes())
    storage.host = host
    return storage


def _host_storage(storage):
    if hasattr(storage, "host"):
        return storage.host
    # A slice of a storage, which keeps the whole alive.
    return torch._C._construct_storage_from_data_pointer(storage.data_ptr(), _CPU, storage.nbytes())


class _Placed(Tensor):
    """Only a subclass can be made at an index other than 0. A view of it is a plain tensor."""

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise NotImplementedError


def _check_dtype(dtype):
    if dtype in _TOO_WIDE:
        raise TypeError(f"The stand-in has no float64, and cannot hold {dtype}.")


def _point_at(tensor, storage, like):
    aten.set_.source_Storage_storage_offset.redispatch(
        _CPU_KERNEL, tensor, storage, like.storage_offset(), like.shape, like.stride()
    )
    return tensor


def _on_device(host, device):
    _check_dtype(host.dtype)
    if device.index:
        placed = Tensor._make_wrapper_subclass(_Placed, (0,), dtype=host.dtype, device=device)
        tensor = aten.as_strided.default.redispatch(_CPU_KERNEL, placed, (0,), (1,))
    else:
        tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    return _point_at(tensor, _labelled(host.untyped_storage(), device), host)


def _on_host(tensor):
    host = torch.empty(0, dtype=tensor.dtype, device=_CPU)
    host.set_(
        _host_storage(tensor.untyped_storage()),
        tensor.storage_offset(),
        tensor.shape,
        tensor.stride(),
    )
    return host.conj() if tensor.is_conj() else host._neg_view() if tensor.is_neg() else host


def _unseen(kernel):
    """What a kernel does is hidden from autograd and from function modes, as a native one's is."""

    @functools.wraps(kernel)
    def hidden(*args, **kwargs):
        with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
            return kernel(*args, **kwargs)

    return hidden


@_unseen
def _run(operator, *args, **kwargs):
    devices, pairs = set(), {}

    def lowered(value):
        if isinstance(value, list | tuple):
            return [lowered(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        if not value.is_cpu:
            _check_dtype(value.dtype)
            devices.add(value.device)
            host = _on_host(value)
            pairs[id(host)] = value, host
            return host
        if value.ndim and (operator.overloadpacket not in _INDEXING or value.is_floating_point()):
            devices.add(_CPU)
        return value

    if operator.overloadpacket in _INDEXING and args[0].is_cpu:
        devices.add(_CPU)
    if operator.overloadpacket in _INDEXING:
        WAITS["index"] += any(
            i is not None and (i.is_cpu or i.dtype is torch.bool) for i in args[1]
        )
    WAITS["read"] += operator.overloadpacket in _WAITING
    args, kwargs = lowered(args), {name: lowered(value) for name, value in kwargs.items()}
    if kwargs.get("device") is not None:
        devices.add(_indexed(kwargs["device"]))
        kwargs["device"] = _CPU
    if len(devices) != 1:
        raise RuntimeError(
            f"Expected all tensors to be on the same device in {operator}: {devices}"
        )
    (device,) = devices
    if len(args) > 1 and isinstance(args[1], int | float) and _needs_second_tensor(operator):
        args[1] = torch.tensor(args[1], dtype=torch.result_type(*args[:2]), device=_CPU)
    result = _drawing(operator, device, args, kwargs)
    for tensor, host in pairs.values() if operator._schema.is_mutable else ():
        if tensor.shape != host.shape:  # An `out` was resized.
            _point_at(tensor, _labelled(host.untyped_storage(), device), host)

    def raised(value):
        if isinstance(value, list | tuple):
            return type(value)(map(raised, value))
        if not isinstance(value, Tensor):
            return value
        return pairs[id(value)][0] if id(value) in pairs else _on_device(value, device)

    return raised(result)


def _drawing(operator, device, args, kwargs):
    """Run an operator, with the device's generator in place of the CPU's."""
    if not _is_random(operator):
        return operator(*args, **kwargs)
    given = [value for value in (*args, *kwargs.values()) if isinstance(value, _HostGenerator)]
    if given and given[0]._cdata not in _GENERATORS:
        raise RuntimeError(f"Expected a {NAME} generator in {operator}, but found the CPU's.")
    if given:
        return operator(*args, **kwargs)
    own, host = MODULE.default_generators[device.index], torch.default_generator
    state = host.get_state()
    host.set_state(own.get_state())
    try:
        return operator(*args, **kwargs)
    finally:
        own.set_state(host.get_state())
        host.set_state(state)


@functools.cache
def _needs_second_tensor(operator):
    """A number that torch has wrapped arrives unwrapped, and only some operators take it back."""
    takes_numbers = torch._C._should_allow_numbers_as_tensors(operator.overloadpacket.__name__)
    return not takes_numbers and isinstance(operator._schema.arguments[1].type, torch.TensorType)


@functools.cache
def _is_random(operator):
    return torch.Tag.nondeterministic_seeded in operator.tags


@_unseen
def _copy(source, target, non_blocking=False):
    if target.dtype in _TOO_WIDE and not source.is_cpu:
        # Some releases of torch refuse this on MPS, and some silently write nothing.
        raise TypeError("The stand-in has no float64, and cannot copy into it. Move, then widen.")
    _count_copy(source.device, target.device, non_blocking)
    host_target, host_source = (t if t.is_cpu else _on_host(t) for t in (target, source))
    host_target.copy_(host_source)
    return target


@_unseen
def _to_copy(source, *, dtype=None, device=None, **options):
    device = source.device if device is None else device
    if not source.is_cpu and device.type != "meta":
        _check_dtype(dtype)
    _count_copy(source.device, device, options.get("non_blocking"))
    host = aten._to_copy(source if source.is_cpu else _on_host(source), dtype=dtype, **options)
    return _on_device(host, _indexed(device)) if device.type == NAME else host.to(device)


def _count_copy(source, target, non_blocking):
    """As under CUDA, a copy to the device waits too, unless it is told not to."""
    WAITS["download"] += source.type == NAME and target.type == "cpu"
    WAITS["upload"] += source.type == "cpu" and target.type == NAME and not non_blocking


def _random(tensor, low, high, *, generator=None):
    """MPS draws 32 bits for any integer, and refuses the whole range of an int64."""
    if low == -(2**63) and high is None:
        raise RuntimeError("The stand-in's random_ does not handle the range of an int64.")
    high = torch.iinfo(tensor.dtype).max + 1 if high is None else high
    bounds = max(low, -(2**31)), min(high, 2**31)
    return _run(getattr(aten.random_, "from"), tensor, *bounds, generator=generator)
