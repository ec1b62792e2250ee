"""What numba can leave out when it compiles our kernels.

Only our own functions and types are touched, so a user's numba code compiles as it always does.
"""

from typing import Any

from numba.core import codegen, compiler, types
from numba.core.datamodel import default_manager, models

_DEFAULT_FLAGS = compiler.Flags().values()


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Leave it all to the pass over the whole module."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Without numba's first pass, which clears out the references that helpers never count."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Code that only runs as a part of a kernel. numba would optimize it at each depth of calls."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _WithoutEnvironments:
    """An environment holds Python objects, which no helper uses."""

    def __init__(self, machine: Any) -> None:
        self._machine = machine

    def __getattr__(self, name: str) -> Any:
        return getattr(self._machine, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Flags(compiler.Flags):
    """numba compares its flags for every operator that it types, and lists them each time."""

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


class KernelCompiler(compiler.Compiler):
    library = _KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.flags = _Flags(state.flags)
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class HelperCompiler(KernelCompiler):
    library = _HelperLibrary


class _PassedWhole(models.TupleModel):
    """numba would take a tuple apart for every call, into seven arguments for each array."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _model_of(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("loopy_dist.")
    return (_PassedWhole if is_ours else models.TupleModel)(manager, kind)


default_manager.register(types.NamedTuple, _model_of)
