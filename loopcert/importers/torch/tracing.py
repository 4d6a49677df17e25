"""Follow a forward pass through PyTorch's dispatcher, which sees every operation however it was written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple, NoReturn

import torch
from torch.overrides import TorchFunctionMode

from loopcert.errors import InputError
from loopcert.importers.tensors import Model
from loopcert.importers.torch import internals
from loopcert.importers.torch.internals import OpOverload, bound, tree_map_only
from loopcert.importers.torch.operations import RULES, WHOLE, computed
from loopcert.importers.torch.places import here
from loopcert.importers.torch.tensor_provenance import Provenance

_MOVES = {
    *("cat", "stack", "clone", internals.CAST, "copy", "fill", "zero", "flip", "roll", "repeat"),
    *("index", "index_select", "index_put", "index_copy", "gather", "take", "where", "masked_fill"),
    *("tril", "triu", "diag_embed", "constant_pad_nd"),
}
"""Operations that only move elements, once their indices and masks are constant."""
_FILLED = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_EMPTY = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "sign", "sgn", "heaviside", "argmax", "argmin"}
_EXITS = {"numpy", "__array__", "tolist", "__dlpack__", "data_ptr", "untyped_storage", "storage", "__deepcopy__"}
_EXITS |= {"item", "__float__", "__int__", "__index__", "__complex__", "apply_", "map_", "__reduce_ex__"}
"""Methods that hand a tensor's values to code that we cannot follow."""
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_WITHOUT_BRANCHES = "Write it with clamp, minimum, maximum or abs."

Arguments = Sequence[object]
Keywords = Mapping[str, object]


class Tracer(internals.DispatchMode):
    """Builds a model from the operations that run inside `following()`. Constants are worked out in doubles.

    An operation that is not understood is refused only if u or the state depends on it. `dtypes` are the module's own.
    """

    def __init__(self, model: Model, dtypes: set[torch.dtype]) -> None:
        super().__init__()
        self.provenance = Provenance(model)
        self.dtypes = dtypes | {torch.float32, torch.float64}
        self.refusal: InputError | None = None

    @contextmanager
    def following(self) -> Iterator[None]:
        """In inference mode, layers such as `linear` and `gru` reach the dispatcher whole."""
        try:
            with torch.inference_mode(), _Exits(self), self:
                yield
        finally:
            if self.refusal is not None:  # The module may have caught it, or TorchScript wrapped it.
                raise self.refusal from None

    def refuse(self, cause: str, advice: str) -> NoReturn:
        """Stop at something after which the forward pass cannot be followed."""
        self.refusal = self.refusal or _refusal(cause, advice)
        raise self.refusal

    def refuse_exit(self, tensors: Sequence[torch.Tensor], cause: str, advice: str) -> None:
        """Stop if the values of these tensors are more than constants."""
        if any(map(self.provenance.varies, tensors)):
            self.refuse(cause, advice)

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> object:
        name, is_composite, is_view = _kind(func)
        with internals.without_function_modes():  # Our own look at a tensor is no way out of it.
            if is_composite and name not in WHOLE:
                with self:
                    return func.decompose(*args, **(kwargs or {}))
            return self._view(func, args, kwargs or {}) if is_view else self._run(func, name, args, kwargs or {})

    def _run(self, func: OpOverload, name: str, args: Arguments, kwargs: Keywords) -> object:
        """Carry out an operation, and record what its results stand for."""
        changed = [tensor for argument, value in bound(func, args, kwargs) for tensor in _written(argument, value)]
        if not all(map(self.provenance.owns, changed)):
            self.refuse(
                f"keeps a state of its own: it changes a tensor in place, by {func.overloadpacket.__name__}",
                "Call eval() first, or let forward take the state as an argument and return it.",
            )
        given = {key: value for key, value in kwargs.items() if key != "out"}
        sources = [] if name in _FILLED | _EMPTY else tensors_in([args, list(given.values())])
        varies = any(map(self.provenance.varies, sources))
        self._require_fixed_shapes(func, name, sources)
        # The arguments are read before an operation in place overwrites them.
        constants: tuple[Arguments, Keywords] | None = None
        if not varies:
            constants = tree_map_only(torch.Tensor, self.provenance.constant, (args, kwargs))
        result = func(*args, **kwargs)
        if isinstance(result, bool | int | float):
            self.refuse_exit(sources, "branches on a value, or takes it as a number", _WITHOUT_BRANCHES)
        results = list({id(tensor): tensor for tensor in (*tensors_in(result), *changed)}.values())
        for tensor in results:
            self.provenance.own(tensor)
        try:
            if torch.Tag.nondeterministic_seeded in func.tags and not _is_switched_off(func, args, kwargs):
                raise _refusal(f"draws random numbers, by {name}", "Call eval() first, or return the mean action.")
            if name in _EMPTY:
                results = [tensor for tensor in results if tensor.is_floating_point()]
                raise _refusal(f"uses elements of {name} that it never fills", "Use zeros.")
            if constants is not None:
                self._widen(func, *constants, results)
            elif name in _MOVES:
                self._move(func, args, given, results[0])
            else:
                self._compute(name, args, given, results)
        except InputError as refusal:
            for tensor in results:
                self.provenance.write(tensor, refusal)
        return result

    def _view(self, func: OpOverload, args: Arguments, kwargs: Keywords) -> object:
        result = func(*args, **kwargs)
        if func is torch.ops.aten.lift_fresh.default:
            self.provenance.own(result)
        sources = tensors_in(args)
        if any(tensor.dtype != sources[0].dtype for tensor in tensors_in(result)):
            self.refuse_exit(sources, "reads a tensor's bits as another type", "Keep to floats.")
        return result

    def _require_fixed_shapes(self, func: OpOverload, name: str, sources: list[torch.Tensor]) -> None:
        """No shape may depend on a value. An index does so only by its masks."""
        if torch.Tag.dynamic_output_shape in func.tags:
            masks = [tensor for tensor in sources if not tensor.is_floating_point()]
            self.refuse_exit(masks if name == "index" else sources, "selects by a value", _WITHOUT_BRANCHES)

    def _widen(self, func: OpOverload, args: Arguments, kwargs: Keywords, results: list[torch.Tensor]) -> None:
        """Where torch cannot do an operation in doubles, the module's own result stands."""
        try:
            wide = tensors_in(func(*args, **kwargs))
        except RuntimeError:
            wide = []
        for tensor, value in zip(results, [*wide, *results[len(wide) :]], strict=False):
            if tensor.is_floating_point():
                self.provenance.put(tensor, value)

    def _move(self, func: OpOverload, args: Arguments, kwargs: Keywords, result: torch.Tensor) -> None:
        def tags(tensor: torch.Tensor) -> torch.Tensor:
            if tensor.is_floating_point():
                return self.provenance.get(tensor).clone()
            self.provenance.read(tensor)  # An index or a mask that varies stands for a refusal.
            return tensor.cpu()

        moved_args, moved_kwargs = tree_map_only(torch.Tensor, tags, (args, kwargs))
        self._require_floats(result)
        if any(argument.name == "accumulate" and value for argument, value in bound(func, args, kwargs)):
            raise _unsupported("index_put with accumulate")
        is_cast = _kind(func).name == internals.CAST
        moved = moved_args[0] if is_cast else internals.without_out(func)(*moved_args, **moved_kwargs)
        self.provenance.put(result, moved)

    def _compute(self, name: str, args: Arguments, kwargs: Keywords, results: list[torch.Tensor]) -> None:
        values, options = tree_map_only(torch.Tensor, self.provenance.read, (args, kwargs))
        if name in _COMPARISONS:
            raise _refusal(f"compares values, by {name}, which may make it jump", _WITHOUT_BRANCHES)
        if name not in RULES:
            raise _unsupported(name)
        self._require_floats(results[0])
        try:
            made = computed(name, values, options)
        except InputError as error:
            raise _refusal(f"cannot be read at its operation {name}", str(error)) from None
        if name in ("max", "min") and len(results) == 2:  # Along one axis, the place of the extreme comes with it.
            made.append(_refusal(f"uses the indices of {name}, which jump", _WITHOUT_BRANCHES))
        for tensor, value in zip(results, made, strict=True):
            self.provenance.write(tensor, value)

    def _require_floats(self, tensor: torch.Tensor) -> None:
        if tensor.dtype not in self.dtypes:
            raise _refusal(f"rounds values to {tensor.dtype}", "Keep to float32 or float64.")


class _Exits(TorchFunctionMode):
    """Stops the ways out of a tensor that do not pass the dispatcher."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _EXITS:
            self._refuse([args[0]], f"takes values out of PyTorch, by {name.strip('_')}", "Keep to torch's operations.")
        if name in _CONSTRUCTORS:
            lists = [value for value in (*args, *kwargs.values()) if isinstance(value, list | tuple)]
            self._refuse(lists, f"takes values out of PyTorch, by {name} of a list", "Use torch.stack.")
        return func(*args, **kwargs)

    def _refuse(self, values: object, cause: str, advice: str) -> None:
        with internals.without_dispatch_modes():
            self.tracer.refuse_exit(tensors_in(values), cause, advice)


def tensors_in(value: object) -> list[torch.Tensor]:
    """All tensors in nested lists and tuples."""
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, torch.Tensor) else []


class _Kind(NamedTuple):
    name: str
    """The same for an operation in place."""
    is_composite: bool
    is_view: bool


@cache
def _kind(func: OpOverload) -> _Kind:
    name = func.overloadpacket.__name__.removesuffix("_") if func.namespace == "aten" else func.name()
    is_composite = func.has_kernel_for_dispatch_key(internals.COMPOSITE)
    is_view = func.is_view or name in internals.UNDECLARED_VIEWS or torch.Tag.inplace_view in func.tags
    return _Kind(name, is_composite, is_view)


def _written(argument: torch.Argument, value: object) -> list[torch.Tensor]:
    return tensors_in(value) if argument.alias_info is not None and argument.alias_info.is_write else []


def _is_switched_off(func: OpOverload, args: Arguments, kwargs: Keywords) -> bool:
    """Whether an operation that can be random is not."""
    switches = ("train", "training", "dropout", "dropout_p")
    return any(argument.name in switches and value == 0 for argument, value in bound(func, args, kwargs))


def _refusal(cause: str, advice: str) -> InputError:
    return InputError(f"{here()} {cause}. {advice}")


def _unsupported(name: str) -> InputError:
    return _refusal(f"uses the operation {name}, which is not supported", "No operation is skipped.")
