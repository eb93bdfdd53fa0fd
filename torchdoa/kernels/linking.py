"""Optimising a routine once, as part of its kernel.

Numba links each function with all that it calls, then optimises the whole and generates its machine
code. So a routine eight calls deep is compiled eight times, which is most of a cold start. Only the
kernel's code ever runs, so here routines stay as LLVM IR until a kernel links them.

This reaches into Numba's code library. If a release lacks the parts, it compiles as usual.
"""

# ruff: noqa: SLF001

from typing import Any

from llvmlite import binding
from numba.core.compiler import Compiler

_PARTS = "_final_module", "_shared_module", "_optimize_final_module"


class RoutineCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        if state.library is None:
            library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
            if all(hasattr(library, part) for part in _PARTS):
                library._optimize_final_module = lambda: _set_aside(library)
                state.library = library
        return super().define_pipelines()


def _set_aside(library: Any) -> None:
    """Keep the library's functions for its callers to link, and generate no code for them."""
    library._shared_module = library._final_module.clone()
    for module, linkage in [
        (library._shared_module, binding.Linkage.linkonce_odr),
        (library._final_module, binding.Linkage.available_externally),
    ]:
        for function in module.functions:
            if not function.is_declaration and function.linkage != binding.Linkage.internal:
                function.linkage = linkage
