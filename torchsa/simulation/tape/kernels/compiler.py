"""How Numba compiles the kernels and keeps them, and the notice that it is doing so."""

import inspect
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from torchsa.simulation.draws import levels
from torchsa.simulation.tape import arrays, elementary, scalars, table

_njit: Any = numba.njit
# A kernel's parts allocate nothing, and so need not count the references to their arrays.
_PART = {"error_model": "numpy", "no_cpython_wrapper": True, "_nrt": False}
part, inlined = _njit(**_PART), _njit(forceinline=True, **_PART)

# Numba notices a change of a kernel's own file alone, so its name there stands for all its sources.
_FILES = sorted(Path(__file__).parent.glob("*.py"))
_FILES += [Path(inspect.getfile(each)) for each in (levels, arrays, elementary, scalars, table)]
_DIGEST = zlib.crc32(b"".join(file.read_bytes() for file in _FILES))


def kernel(function: Any) -> Any:
    function.__qualname__ += f"_{_DIGEST:x}"
    compiled = _njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # If no folder can be written, each process compiles for itself.
        compiled.enable_caching()
    return compiled


class _Notice(event.Listener):
    has_told = False

    def on_start(self, started: Any) -> None:
        if not self.has_told and started.data["dispatcher"].py_func.__module__.startswith(
            "torchsa"
        ):
            self.has_told = True
            message = "That takes about ten seconds, and later runs use them again."
            print(f"torchsa is compiling its kernels. {message}", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Notice())
