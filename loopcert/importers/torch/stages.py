"""How a module is called for one plant step: which arguments and results are its state, and which result is u."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TypeAlias

import torch
from torch import nn

from loopcert.errors import InputError
from loopcert.importers.torch.internals import tree_leaves, tree_map

State: TypeAlias = tuple[object, ...]
"""The arguments of `forward` after the first: tensors, or tuples of them."""
Results: TypeAlias = dict[str | int, object]

RECURRENT_LAYERS = (nn.RNNBase, nn.RNNCellBase)
_STATE_NAME = re.compile(r"(.*_)?(h|c|hx|cx|hc|hxs|hid|hidden|states?|memory|mem|carry|cell)\d?(_.*)?")
"""An optional argument of such a name is a state, if `forward` also returns one."""
_ACTION_NAMES = ("u", "action", "actions")


@dataclass
class Stage:
    """One module of the row. `fit` must come first, and finds its `zeros` and the places of its results."""

    module: nn.Module
    output: str | int | None = None
    zeros: State = ()
    starts_itself: bool = False
    """Whether `forward` makes its own first state when it gets `None`."""
    notes: list[str] = field(default_factory=list)
    _action: str | int = 0
    _kept: Sequence[str | int] = ()

    @property
    def name(self) -> str:
        return type(self.module).__name__

    def __call__(self, x: torch.Tensor, state: State) -> tuple[torch.Tensor, State]:
        """The output and the next state."""
        results = self._results(x, state)
        return results[self._action], tuple(results[key] for key in self._kept)

    def start(self) -> State:
        """The state of the first call, as a user would give it."""
        return (None,) * len(self.zeros) if self.starts_itself else tree_map(torch.clone, self.zeros)

    def fit(self, x: torch.Tensor, examples: State | None) -> torch.Tensor:
        """Try it on one input, and return its output. The state is like `examples`, or else inferred."""
        required, optional = _parameters(self.module)
        count = len(required) + len(self._optional_state(required, optional)) if examples is None else len(examples)
        self.starts_itself = examples is None
        state = (None,) * count if examples is None else examples
        try:
            results = self._results(x, state)
        except Exception:
            guess = _zero_state(self.module, count) if examples is None and required else None
            if guess is None:
                raise
            state, self.starts_itself = guess, False
            results = self._results(x, state)
        if examples is None and not required and len(results) <= count:
            count = 0  # It returns no state, so its optional arguments are something else.
        names = [*required, *optional][:count] or [f"argument {k + 2}" for k in range(count)]
        self._place_results(results, names)
        following = tuple(results[key] for key in self._kept)
        if all(part is None for part in following) and not required:
            self._kept, following, names = (), (), []
        self._take_state(following, names, None if self.starts_itself else state)
        if left := [*required, *optional][len(names) :]:
            self.notes.append(f"{self.name} was called with the default for {', '.join(left)}.")
        return results[self._action]

    def _results(self, x: torch.Tensor, state: State) -> Results:
        x = x.to(like(self.module), copy=True)
        made = self.module(x, *state)
        if isinstance(self.module, nn.RNNCellBase) and type(self.module).forward.__module__ == nn.RNNCell.__module__:
            return {0: made[0] if isinstance(made, tuple) else made, 1: made}
        if isinstance(made, Mapping):
            return dict(made)
        if not isinstance(made, tuple | list):
            return {0: made}
        if hasattr(made, "_fields"):
            return dict(zip(made._fields, made, strict=True))
        is_grouped = len(state) > 1 and isinstance(made[-1], tuple | list) and len(made[-1]) == len(state)
        return dict(enumerate([*made[:-1], *made[-1]] if is_grouped else made))

    def _optional_state(self, required: list[str], optional: list[str]) -> list[str]:
        """The optional arguments that carry a state."""
        defaults = _defaults(self.module)
        empty = list(takewhile(lambda name: defaults[name] is None, optional))
        named = list(takewhile(_STATE_NAME.fullmatch, empty))
        is_recurrent = any(isinstance(part, RECURRENT_LAYERS) for part in self.module.modules())
        return named or (empty[:1] if is_recurrent and not required else [])

    def _place_results(self, results: Results, names: list[str]) -> None:
        keys = list(results)
        if len(keys) <= len(names):
            raise InputError(
                f"{self.name} takes {', '.join(names)} beside its input, but does not return u and a next value for "
                "each. If they are no state, wrap it in a module that fixes them."
            )
        chosen = self._chosen(keys)
        others = [key for key in keys if key != chosen]
        self._kept = names if set(names) <= set(others) else others[len(others) - len(names) :]
        free = [key for key in keys if key not in self._kept and results[key] is not None]
        if chosen is None:
            chosen = self._only_action(results, free)
        if not isinstance(results[chosen], torch.Tensor):
            raise InputError(
                f"{self.name} returns a {type(results[chosen]).__name__}; expected a tensor, such as the mean action."
            )
        if len(free) > 1:
            self.notes.append(f"Of the results of {self.name}, {chosen!r} was taken as u.")
        self._action = chosen

    def _chosen(self, keys: list[str | int]) -> str | int | None:
        if self.output is None or (isinstance(self.output, str) and self.output in keys):
            return self.output
        if isinstance(self.output, int) and -len(keys) <= self.output < len(keys):
            return keys[self.output]
        raise InputError(f"{self.name} has no result {self.output!r}; expected one of {keys}.")

    def _only_action(self, results: Results, free: list[str | int]) -> str | int:
        if not free:
            raise InputError(f"{self.name} returns None; expected a tensor.")
        actions = free if len(free) == 1 else [key for key in free if key in _ACTION_NAMES]
        rivals = [key for key in self._kept if isinstance(key, int) and _are_alike(results[key], results[free[0]])]
        if len(actions) != 1 or rivals:
            shapes = {key: tree_map(_shape, value) for key, value in results.items()}
            raise InputError(f"{self.name} has several results, of shapes {shapes}; choose u with output=.")
        return actions[0]

    def _take_state(self, following: State, names: list[str], given: State | None) -> None:
        if not all(isinstance(part, torch.Tensor) and part.is_floating_point() for part in tree_leaves(following)):
            raise InputError(f"The state that {self.name} returns must be tensors of floats.")
        before, after = ([_shape(part) for part in tree_leaves(state)] for state in (given or following, following))
        if before != after:
            raise InputError(
                f"{self.name} takes a state of shapes {before}, but its last results have shapes {after}; expected "
                "u and then the next state, or output= to say which result is u."
            )
        self.zeros = tree_map(torch.zeros_like, following)
        if names:
            what = "hidden state" if isinstance(self.module, RECURRENT_LAYERS) else f"state ({', '.join(names)})"
            self.notes.append(
                f"The {self.name} was taken as stateful: its {what} is passed on from each plant step to the next. "
                "Calling it without that state, or on a window of past inputs, is another controller."
            )


def like(module: nn.Module) -> torch.Tensor:
    """A tensor of the type and on the device that a module takes."""
    tensors = (tensor for kind in (module.parameters, module.buffers) for tensor in kind())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(()))


def needs_state(module: nn.Module) -> bool:
    """Whether `forward` has several arguments with no default."""
    return bool(_parameters(module)[0])


def _defaults(module: nn.Module) -> dict[str, object]:
    """The named arguments of `forward` after the first, each with its default."""
    if isinstance(module, torch.jit.ScriptModule):
        arguments = module.forward.schema.arguments[2:]
        return {a.name: a.default_value if a.has_default_value() else inspect.Parameter.empty for a in arguments}
    parameters = list(inspect.signature(module.forward).parameters.values())[1:]
    return {p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _parameters(module: nn.Module) -> tuple[list[str], list[str]]:
    defaults = _defaults(module)
    required = [name for name, default in defaults.items() if default is inspect.Parameter.empty]
    return required, [name for name in defaults if name not in required]


def _zero_state(module: nn.Module, count: int) -> State | None:
    """That of a module's one recurrent layer, as `count` arguments."""
    found = [part for part in module.modules() if isinstance(part, RECURRENT_LAYERS)]
    if len(found) != 1:
        return None
    (layer,) = found
    batch = (layer.num_layers, 1) if isinstance(layer, nn.RNNBase) else (1,)
    h = like(layer).new_zeros(*batch, getattr(layer, "proj_size", 0) or layer.hidden_size)
    if not isinstance(layer, nn.LSTM | nn.LSTMCell):
        return (h,) if count == 1 else None
    pair = (h, like(layer).new_zeros(*batch, layer.hidden_size))
    return {1: (pair,), 2: pair}.get(count)


def _shape(value: object) -> tuple[int, ...] | None:
    return tuple(value.shape) if isinstance(value, torch.Tensor) else None


def _are_alike(a: object, b: object) -> bool:
    """Whether two different results could be taken for each other."""
    return _shape(a) is not None and _shape(a) == _shape(b) and not torch.equal(a, b)
