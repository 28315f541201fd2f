"""Compiled kernels that import numba on their first call, so that sizing and planning never load it."""

# ruff: noqa: SLF001 - numba has no public way to load a cached kernel without its whole compiler.

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_building = threading.RLock()
# The numba releases whose private cache interface `_load_lightly` was tested on. Others just start slower.
_LIGHT_LOADING = {(0, 68)}


class _Deferred:
    """Stands in for a numba function until it is first needed."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self._build = build
        self._built: Any = None

    def resolve(self) -> Any:
        with _building:
            if self._built is None:
                self._built = self._build()
        return self._built

    def __call__(self, *args: Any) -> Any:
        return (self._built or self.resolve())(*args)


def _compile(function: Any, **options: Any) -> Any:
    import numba

    # numba reads a kernel's callees from its module's globals, so they must be real by now.
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, _Deferred):
            function.__globals__[name] = callee.resolve()
    options.update(nogil=True, error_model="numpy")
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(**options)(function)
    if numba.version_info.short in _LIGHT_LOADING and not numba.config.DISABLE_JIT:
        _load_lightly(dispatcher._cache)
    return dispatcher


def _load_lightly(cache: Any) -> None:
    """Before it loads a cached kernel, numba imports its whole compiler and scipy.linalg. Skip that.

    Machine code needs only numba's runtime, provided that it hashes no Python value and calls no BLAS.
    On a cache miss the compiler sets itself up as usual.
    """
    from numba.core.runtime import rtsys

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload


def kernel(function: _Function) -> _Function:
    """Compile `function`, cached on disk and free of the GIL. It may call other kernels by bare name.

    It must use no set, dict, hash() or linear algebra. numba's cache watches the kernel's own file only, so
    after editing a callee in another file, delete the `__pycache__` folders.
    """
    return cast(_Function, _Deferred(lambda: _compile(function)))


def inline(function: _Function) -> _Function:
    """A kernel that is always inlined into its callers, so that their loops can vectorise."""
    return cast(_Function, _Deferred(lambda: _compile(function, forceinline=True)))


def _build_mulhi() -> Any:
    from llvmlite import ir
    from numba import extending, types

    def typed(_context: Any, a: Any, b: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            wide = ir.IntType(128)
            product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
            return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

        return types.uint64(types.uint64, types.uint64), emit

    return extending.intrinsic(typed)


def _build_leading_zeros() -> Any:
    from numba.cpython.unsafe.numbers import leading_zeros

    return leading_zeros


def _build_prefetch() -> Any:
    from llvmlite import ir
    from numba import extending, types

    def typed(_context: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            word, address = ir.IntType(32), ir.IntType(8).as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
            element = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
            hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
            builder.call(hint, [builder.bitcast(element, address), word(1), word(3), word(1)])

        return types.void(array, types.uint64), emit

    return extending.intrinsic(typed)


# Machine instructions, for use inside kernels only.
mulhi: Callable[[Any, Any], Any] = _Deferred(_build_mulhi)  # the high word of a 64 x 64-bit product
leading_zeros: Callable[[Any], Any] = _Deferred(_build_leading_zeros)
prefetch: Callable[[Any, Any], None] = _Deferred(_build_prefetch)  # element i of a contiguous array, soon
