"""Calling a kernel from other compiled code by name, rather than by copying it in.

numba links a callee's code into every caller and optimises it again. PyTensor nests some ten
callers, so a large kernel would add half a minute to each model's compilation.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.extending import intrinsic


class SelfContained(Compiler):
    """Compiles a function that uses its own copies of all that it calls.

    Otherwise a fresh compilation binds to earlier copies, and one from the cache does not. They
    round differently, so a resumed run would part from an undisturbed one.
    """

    def define_pipelines(self) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library("model")
        library.enable_object_caching()
        finish = library._finalize_final_module

        def finish_privately() -> None:
            for function in library._final_module.functions:
                if function.linkage == binding.Linkage.linkonce_odr:
                    function.linkage = "internal"
            finish()

        library._finalize_final_module = finish_privately
        return super().define_pipelines()


@cache
def by_name(kernel: Any, ndims: tuple[int, ...]) -> tuple[Callable[..., Any], str]:
    """A function that takes a tuple of contiguous float64 arrays to `kernel`, and its symbol.

    Callers can be cached on disk, provided that this runs before they are loaded.
    """
    arguments = tuple(types.Array(types.float64, ndim, "C") for ndim in ndims)
    kernel.compile(arguments)
    compiled = kernel.overloads[arguments]
    result = compiled.signature.return_type
    symbol = f"{kernel.__module__}.{kernel.__name__}{ndims}{result}"
    symbol = "".join(letter if letter.isalnum() else "_" for letter in symbol)
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(result, arguments)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        arrays = cgutils.unpack_tuple(builder, args[0])
        status, value = convention.call_function(builder, function, result, arguments, arrays)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(typing_context: Any, arrays: Any) -> Any:
        return result(arrays), generate

    return call, symbol
