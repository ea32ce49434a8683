"""How kernels are linked and optimised. This needs numba's private names: see `internals`.

numba copies a callee's code into every caller, and optimises it again there. So a kernel that lies
under ten callers, as in a PyTensor graph, is optimised ten times.
"""

import contextlib
import dis
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.funcdesc import FunctionDescriptor
from numba.core.registry import cpu_target
from numba.extending import intrinsic


def require_private_names() -> None:
    """Raise AttributeError unless all is there that this module will reach for."""
    context = cpu_target.target_context
    library = context.codegen().create_library("trial")
    for owner, names in (
        (library, "_final_module _shared_module _optimize_final_module _optimize_functions"),
        (library, "add_ir_module enable_object_caching get_pointer_to_function"),
        (library, "_codegen._tm _codegen._data_layout"),
        (context.call_conv, "get_function_type call_function return_status_propagate"),
        (cpu_target.options, "_nrt no_cpython_wrapper no_cfunc_wrapper"),
        (Flags, "nrt forceinline"),
        (Compiler, "define_pipelines"),
        (CompileResult, "library fndesc signature"),
        (FunctionDescriptor, "llvm_func_name"),
        (cgutils, "get_or_insert_function unpack_tuple if_unlikely"),
        (binding, "create_pipeline_tuning_options create_pass_builder"),
    ):
        attrgetter(*names.split())(owner)


def options_for(is_entry: bool, allocates: bool, defers: bool) -> dict[str, Any]:
    """For `njit`. Each wrapper that is left out shortens compilation."""
    options = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not is_entry, "_nrt": allocates}
    if is_entry:
        return options | {"pipeline_class": SelfContained}
    return options | ({"pipeline_class": ForCallersOnly} if defers else {})


def pass_a_trial() -> None:
    """Raise unless a small kernel, which is compiled in each of the ways here, is right."""

    @numba.njit(**options_for(is_entry=False, allocates=False, defers=True))
    def double(x: np.ndarray) -> None:
        for i in range(x.size):
            x[i] *= 2

    entry = numba.njit(**options_for(is_entry=True, allocates=True, defers=True))

    @entry
    def doubled(x: np.ndarray) -> np.ndarray:
        copy = x.copy()
        double(copy)
        return copy

    call, _ = by_name(doubled, (1,))
    if entry(lambda x: call((x,))[0])(np.ones(3)) != 2:
        raise ArithmeticError("a trial of compilation gave a wrong result")


class SelfContained(Compiler):
    """Compiles a function that uses its own copies of all that it calls.

    Otherwise a fresh compilation binds to earlier copies, and one from the cache does not. They
    round differently, so a resumed run would part from an undisturbed one.
    """

    def define_pipelines(self) -> Any:
        library = _new_library(self.state)
        optimise = library._optimize_final_module

        def optimise_privately() -> None:
            module = library._final_module
            allocates = any(x.name == "NRT_MemInfo_alloc_aligned" for x in module.functions)
            # Optimising may change how a private function is called. The JIT would still lend it
            # to later code that asks for that name, so it gets another.
            for function in _shared_functions(module):
                if not function.name.startswith("NRT_"):  # numba prunes calls to those by name
                    function.name = f"private.{function.name}"
                    function.linkage = "internal"
            if allocates:
                optimise()
            else:
                _optimise_briefly(library)
            for function in _shared_functions(module):
                function.linkage = "internal"

        library._optimize_final_module = optimise_privately
        return super().define_pipelines()


class ForCallersOnly(Compiler):
    """Leaves optimising a function, and making its machine code, to the callers that copy it in."""

    def define_pipelines(self) -> Any:
        library = _new_library(self.state)
        flags = self.state.flags

        add = library.add_ir_module
        code = dis.get_instructions(self.state.func_id.func)

        # Beside a loop a call costs nothing, and each copy of a loop is slow to optimise.
        def add_without_inlining(module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration and function.linkage in ("", "external"):
                    function.attributes.add("noinline")
            add(module)

        if not (flags.nrt or flags.forceinline) and any(x.opname == "FOR_ITER" for x in code):
            library.add_ir_module = add_without_inlining

        def set_aside() -> None:
            library._shared_module = library._final_module.clone()
            for function in _exported_functions(library._shared_module):
                function.linkage = "linkonce_odr"
            for function in _exported_functions(library._final_module):
                function.linkage = "available_externally"
            for function in _shared_functions(library._final_module):
                function.linkage = "available_externally"

        library._optimize_final_module = set_aside
        return super().define_pipelines()


def _optimise_briefly(library: Any) -> None:
    """numba optimises twice, for the sake of reference counts that this code does not have."""
    options = binding.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    builder = binding.create_pass_builder(library._codegen._tm, options)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(library._final_module, builder)


def _exported_functions(module: Any) -> list[Any]:
    defined = [function for function in module.functions if not function.is_declaration]
    return [function for function in defined if function.linkage == binding.Linkage.external]


def _shared_functions(module: Any) -> list[Any]:
    return [x for x in module.functions if x.linkage == binding.Linkage.linkonce_odr]


def _new_library(state: Any) -> Any:
    library = state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
    library.enable_object_caching()

    # numba makes a pass manager for each function, which takes longer than its passes.
    def keep_as_it_is(module: Any) -> None:
        module.data_layout = library._codegen._data_layout

    library._optimize_functions = keep_as_it_is
    return library


def unwrapped(graph: Any) -> Any:
    """PyTensor puts a graph in wrappers, each of which would be optimised and made machine code."""
    inner = graph.py_func.__globals__.get("jitable_func", graph)
    options = options_for(is_entry=False, allocates=True, defers=True)
    return numba.njit(inner.py_func, fastmath=graph.targetoptions["fastmath"], **options)


def by_name(kernel: Any, ndims: tuple[int, ...]) -> tuple[Callable[..., Any], str]:
    """A function that takes a tuple of contiguous float64 arrays to `kernel`, and its symbol.

    It calls the kernel by that name, rather than by copying it in.

    Callers can be cached on disk, provided that this runs before they are loaded.
    """
    arguments = tuple(types.Array(types.float64, ndim, "C") for ndim in ndims)
    with contextlib.suppress(OSError):  # on a full disk, it has been compiled all the same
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
