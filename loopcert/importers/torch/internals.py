"""All that loopcert uses of PyTorch's private parts. A new release of PyTorch that breaks the reader does so here."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import nn
from torch._ops import OpOverload as OpOverload
from torch.distributions import Distribution
from torch.utils import _python_dispatch, _pytree

tree_leaves = _pytree.tree_leaves
tree_map = _pytree.tree_map
tree_map_only = _pytree.tree_map_only
without_function_modes = torch._C.DisableTorchFunction
without_dispatch_modes = torch._C._DisableTorchDispatch
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
"""The kernel of an operation that is made of others."""
BatchNorm = nn.modules.batchnorm._BatchNorm
Dropout = nn.modules.dropout._DropoutNd

TABLES = ("_parameters", "_buffers", "_modules")
"""The dictionaries in which a module keeps its parts."""
WEIGHT_CACHES = ("_flat_weights", "_flat_weight_refs")
"""A recurrent layer's own copy of the list of its weights."""
CAST, SOFTMAX, PRELU = "_to_copy", "_softmax", "_prelu_kernel"
"""The names under which these operations reach the dispatcher."""
UNDECLARED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
"""Operations that give views, although PyTorch does not say so."""


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """While it is entered, every operation passes through its `__torch_dispatch__`."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes seconds.


def bound(func: OpOverload, args: Sequence[object], named: Mapping[str, object]) -> list[tuple[torch.Argument, object]]:
    """Each parameter of an operation with its value."""
    parameters = func._schema.arguments
    by_name = [(argument, named.get(argument.name, argument.default_value)) for argument in parameters[len(args) :]]
    return [*zip(parameters, args, strict=False), *by_name]


def without_out(func: OpOverload) -> OpOverload:
    """The form of an operation that returns its result, in place of one that writes it to `out`."""
    return getattr(func.overloadpacket, "default", func) if func._overloadname == "out" else func


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def source_of(module: nn.Module) -> nn.Module:
    """What torch.compile wraps, or else the module itself."""
    return dict(module.named_children()).get("_orig_mod", module)


def uncompiled() -> AbstractContextManager[object]:
    """Run the Python source of whatever torch.compile wraps. Its compiler takes seconds to import if nothing does."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """A distribution's test of its arguments would be a branch on a value."""
    validates = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validates)
