"""numba's compiler, without the work that these kernels do not need.

numba turns a function into LLVM's intermediate code in a series of *passes*. LLVM then optimizes
that code and translates it for the processor. Left to itself, numba has LLVM do both for every
function, and again within each caller and each caller's caller. Here they are done only for the
kernels that Python calls, once.

All of this only saves time. It overrides parts of numba's own classes, so `__init__` uses it only
with the versions of numba that it was tried with.
"""

import functools
import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import Function

# numba's passes that kernels can do without. Each would go through the whole function.
_IDLE_PASSES = {
    "InlineClosureLikes",  # for inner functions
    "InlineOverloads",  # for functions that ask numba to inline them
    "NopythonRewrites",  # for expressions of whole arrays
    "IRLegalization",  # deletes variables, which matters only if references are counted
    "ReconstructSSA",  # this and the next let a variable change its type
    "PreLowerStripPhis",
}
_PYTHON_ENTRY = "_ZN7cpython"  # begins the name of the code that unpacks Python's arguments


@functools.cache
def _announce() -> None:
    """Say once why the program has paused. Unless logging is set up, this goes to stderr."""
    logging.getLogger("sklearn_acedlnm").warning(
        "sklearn_acedlnm is compiling its numerical code, which can take ten seconds or so. "
        "The result is kept for later runs."
    )


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Hold off Python's collector, which would scan the compiler's objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """Work out the type of a call, such as ``a[i, j]`` or ``x * y``, once and not at each use.

    numba's search for it takes a seventh of all the time. The search is replaced only while a
    kernel holds numba's lock, so other programs' functions never see the change.
    """
    search, known = Function.get_call_type, {}

    def remembered(function: Function, context: Any, arguments: Any, keywords: Any) -> object:
        if keywords:
            return search(function, context, arguments, keywords)
        key = function, tuple(arguments)
        if key not in known:
            known[key] = search(function, context, arguments, keywords)
        return known[key]

    Function.get_call_type = remembered  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Function.get_call_type = search  # type: ignore[method-assign]


def _offer_to_callers(module: llvm.ModuleRef) -> llvm.ModuleRef:
    """Mark the functions as copies, which a caller may inline and then drop."""
    for function in module.functions:
        if not function.is_declaration and function.linkage == llvm.Linkage.external:
            function.linkage = llvm.Linkage.linkonce_odr
    return module


class _KernelCode(JITCodeLibrary):
    """The intermediate code of a kernel, with that of all that it calls."""

    def add_ir_module(self, module: ir.Module) -> None:
        """Take in a part. Python's entry is long and runs once a call, so it is not optimized."""
        for function in module.functions:
            if function.name.startswith(_PYTHON_ENTRY):
                function.attributes.add("noinline")  # which LLVM demands beside the next
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Leave each part as it is, until the whole is optimized."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        module = self._final_module
        self._shared_module = _offer_to_callers(module.clone())  # they optimize it for themselves
        if llvm.llvm_version_info < (20,):  # numba before 0.62, without the options below
            super()._optimize_functions(module)
            super()._optimize_final_module()
            return
        # Most loops are over a few dozen numbers, or are already written for four at a time.
        # Unrolling them would make far more code, and none that is faster.
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        options.loop_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)


class _SubroutineCode(_KernelCode):
    """The intermediate code of a subroutine, which is only ever translated within its callers."""

    def _optimize_final_module(self) -> None:
        """Hand the code to the callers. Keep just the variables that numba goes on to set."""
        self._shared_module = module = _offer_to_callers(self._final_module)
        names = [each.name for each in module.global_variables if "NumbaEnv" in each.name]
        self._final_module = llvm.parse_assembly(
            "\n".join(f'@"{name}" = common global i8* null' for name in names)
        )


class KernelCompiler(Compiler):
    """Compiles a function that Python calls."""

    code_class = _KernelCode

    def compile_extra(self, function: Callable[..., object]) -> object:
        _announce()
        self.state.library = self.code_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_garbage_collection(), _remembering_signatures():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class SubroutineCompiler(KernelCompiler):
    """Compiles a function that only compiled code calls."""

    code_class = _SubroutineCode

    def define_pipelines(self) -> list[Any]:
        # It needs no entry for Python. As an option, this would set it apart from the kernels, and
        # numba would compile whatever both kinds call once for each.
        self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()
