"""What a file holds beside the loop. It is refused if it looks like a part of the loop, and else reported."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems import GRNN, Activation, BranchedNetwork, LureLoop, Network, Plant
from loopcert.systems.activations import LINEAR
from loopcert.systems.matrices import Matrix

_SHOWN = 30
"""The most names in one sentence. A longer list takes several."""

ACTIVATION_NAME = re.compile(
    r"(hidden_?|layer_?)?(act|activ|activation|transfer|nonlinearity|nonlinearitie)s?"
    r"(_?(f|fn|fcn|fun|func|function|name|type)s?)?",
    re.IGNORECASE,
)
"""Names under which people save the activations of a whole network."""
_ABOUT_ACTIVATION = re.compile(rf"{ACTIVATION_NAME.pattern}_?\d*|.*(activation|transfer_?fcn|_act$).*", re.IGNORECASE)
_ABOUT_LAST_LAYER = re.compile(r"(?<![a-z])out|output|last|final|head", re.IGNORECASE)
_CURVED = re.compile(
    r"(?<![a-z])(leaky[ _-]?relu|hard[ _-]?(?:tanh|sigmoid)|relu6?|[lp]relu|[cgs]?elu|tanh|sigmoid|logistic|silu|swish"
    r"|mish|soft(?:max|plus|sign)|tansig|logsig|poslin|satlins?|hardlims?|radbas|elliotsig)(?![a-z])",
    re.IGNORECASE,
)
STRAIGHT = ("linear", "purelin", "identity", "none")
_DELAY = re.compile(r".*(delay|dead_?time).*|(\w+_)?lags?", re.IGNORECASE)
_BIAS = re.compile(r"b|b_\w+|b(h|o|in|out|hid|hidden)\d*|\w+_b\d*|(?i:.*(bias|intercept).*|offsets?\d*)")
_DRIFT = re.compile(r"((state|plant)_?)?(b|bias|offset|drift|affine)", re.IGNORECASE)


@dataclass(frozen=True)
class Unread:
    """Stands for something in a file that is not decoded, so that it cannot vanish unseen."""

    what: str
    advice: str
    matlab_class: str = ""

    def __str__(self) -> str:
        return f"{self.what}, which is not read; {self.advice}"


def short_name(name: str) -> str:
    """A field's name without the structs around it."""
    return name.rpartition(".")[2].strip()


def texts_in(value: object) -> list[str]:
    """The entries of a text or a list of texts. Anything else has none."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "US":
        value = value.ravel().tolist()
    entries = value if isinstance(value, list | tuple) else [value]
    texts = []
    for entry in entries:
        text = entry.decode(errors="replace") if isinstance(entry, bytes) else entry
        if not isinstance(text, str):
            return []
        texts.append(text.strip())
    return texts


def names_activations(value: object) -> bool:
    """Whether a value is text that names an activation function, be it one that we cannot certify."""
    return any(_CURVED.search(text) or text.lower() in STRAIGHT for text in texts_in(value))


def shape_of(value: object) -> tuple[int, ...]:
    """The shape of an array of numbers, with at least two axes. Anything else has the shape (0, 0)."""
    numbers = _numbers(value)
    return (0, 0) if numbers is None else numbers.shape


def listing(start: str, entries: Iterable[str]) -> list[str]:
    """Sentences that begin with `start` and together name every entry."""
    names = list(entries)
    return [f"{start}: {', '.join(names[k : k + _SHOWN])}." for k in range(0, len(names), _SHOWN)]


def report_ignored(left: Mapping[str, object], whole: str) -> tuple[str, ...]:
    """Warn of the arrays that are no part of `whole`, and return the same as notes."""
    shown = [f"{name} ({value.what})" if isinstance(value := left[name], Unread) else name for name in sorted(left)]
    if shown:
        warnings.warn(f"Ignored arrays that are no part of {whole}: {', '.join(shown)}.", stacklevel=3)
    return tuple(listing(f"Ignored as no part of {whole}", shown))


def refuse_plant_parts(left: Mapping[str, object], plant: Plant, outputs: int | None = None) -> None:
    """Refuse what looks like a delay, E, D, an output matrix or a constant term. `outputs` is y's length, if known."""
    refuse_delays(left)
    n = plant.states
    for name, value in left.items():
        shape, short = shape_of(value), short_name(name)
        if _is_variant(short, "E") and shape == (n, n) and not _is_identity(value):
            raise _refusal(name, "the E of a descriptor plant, E x⁺ = A x + B u", "save E⁻¹A and E⁻¹B as A and B")
        if _is_variant(short, "C") and plant.C is None and shape[1] == n and not _is_identity(value):
            if outputs in (None, shape[0]):
                raise _refusal(name, "an output matrix", f"read it with --name C={name}")
        elif _is_variant(short, "D") and shape == (plant.outputs, plant.inputs) and _is_nonzero(value):
            raise _refusal(name, "a feedthrough D from u to y, which is not supported", "model it with more states")
        if _DRIFT.fullmatch(short) and shape in ((n, 1), (1, n)) and _is_nonzero(value):
            raise _refusal(name, "a constant term or a bias", "map a layer's bias to b1, b2, …, or shift the state")


def refuse_controller_parts(left: Mapping[str, object], controller: Network | BranchedNetwork | GRNN) -> None:
    """Refuse what looks like a delay, other activations than those read, or the bias of a layer that has none."""
    refuse_delays(left)
    if isinstance(controller, GRNN):
        _refuse_activations(left, [controller.activation], LINEAR)
        _refuse_biases(left, {controller.sizes[2], controller.memory}, "write the controller as a lure loop")
        return
    if isinstance(controller, BranchedNetwork):
        _refuse_activations(left, list(controller.wiring.groups) or [LINEAR], LINEAR)
        _refuse_biases(left, set(controller.wiring.sizes) - {0}, "add it to the model that this file was saved from")
        return
    activations = [layer.activation for layer in controller.layers]
    _refuse_activations(left, activations, activations[-1])
    widths = {len(layer.W) for layer in controller.layers if not layer.b.any()}
    _refuse_biases(left, widths, "read it as that of its layer, as in --name b1={name}")


def refuse_lure_parts(left: Mapping[str, object], loop: LureLoop) -> None:
    """The same for a loop in Lur'e form, whose D joins the neurons."""
    refuse_delays(left)
    _refuse_activations(left, list(loop.groups), LINEAR)
    widths = {len(bias) for bias in (loop.state_bias, loop.neuron_bias) if not bias.any()}
    _refuse_biases(left, widths, "read it with --name neuron_bias={name} or state_bias={name}")
    for name, value in left.items():
        short, shape = short_name(name), shape_of(value)
        if _is_variant(short, "E") and shape == loop.A.shape and not _is_identity(value):
            raise _refusal(name, "the E of a descriptor system", "save E⁻¹A and E⁻¹B as A and B")
        if _is_variant(short, "D") and shape == loop.D.shape and _is_nonzero(value) and len(loop.layers) == 1:
            raise _refusal(name, "the matrix D", f"read it with --name D={name}")


def refuse_delays(left: Mapping[str, object]) -> None:
    """Refuse a delay that is not known to be zero."""
    for name, value in left.items():
        if _DELAY.fullmatch(short_name(name)) and (isinstance(value, Unread) or _is_nonzero(value)):
            raise _refusal(name, "a delay", "add the delayed signals to the plant's state (absorbDelay in MATLAB)")


def _refuse_biases(left: Mapping[str, object], widths: set[int], remedy: str) -> None:
    for name, value in left.items():
        if not widths or not _BIAS.fullmatch(short_name(name)):
            continue
        is_ragged = isinstance(value, list) and shape_of(value) == (0, 0) and not texts_in(value)
        fits = bool(widths.intersection(shape_of(value))) and _is_nonzero(value)
        if fits or (is_ragged and value) or isinstance(value, Unread):
            raise _refusal(name, "a bias", remedy.format(name=name))


def _refuse_activations(left: Mapping[str, object], read: list[Activation], last: Activation) -> None:
    for name, value in left.items():
        is_named = bool(_ABOUT_ACTIVATION.fullmatch(short_name(name)))
        if isinstance(value, Unread):
            if is_named:
                raise _refusal(name, f"activation names, but is {value.what}", value.advice)
            continue
        if texts := texts_in(value):
            words = texts if is_named else [word for text in texts for word in _CURVED.findall(text)]
            is_suspect = bool(words) and not _agree(name, words, read, last)
        else:  # Numbers may be codes for the functions, unless there are more of them than layers.
            is_suspect = is_named and 0 < math.prod(shape_of(value)) <= len(read)
        if is_suspect:
            remedy = f"give the functions' names as activation, one a layer (--name activation={name} if it has them)"
            raise _refusal(name, "activation names", remedy)


def _agree(name: str, words: list[str], read: list[Activation], last: Activation) -> bool:
    """Whether these names only repeat the activations that were read."""
    try:
        said = [LINEAR if word.lower() in STRAIGHT else Activation.parse(word) for word in words]
    except InputError:
        return False
    if _ABOUT_LAST_LAYER.search(short_name(name)):
        return said == [last]
    hidden = read[:-1] if len(read) > 1 and read[-1] == LINEAR else read
    if said in (read, hidden):
        return True
    return len(said) == 1 and set(hidden) == set(said)


def _refusal(name: str, looks_like: str, remedy: str) -> InputError:
    return InputError(
        f"{name} looks like {looks_like}; ignoring it could certify another loop than yours. "
        f"Either {remedy}, or leave it out with --name {name}= (in Python, names={{{name!r}: ''}})."
    )


def _is_variant(name: str, letter: str) -> bool:
    """Whether a name is a matrix's letter with a mark, such as Cd, C_plant, C2 or sys_C."""
    marked = rf"{letter}(\w{{0,2}}|_\w+|mat|matrix|disc|cont|plant|sys|out|meas)|\w+_{letter}|[a-z]+{letter}"
    return bool(re.fullmatch(marked, name) or re.fullmatch(rf"{letter}(_?[dc])?", name, re.IGNORECASE))


def _numbers(value: object) -> Matrix:
    """A value as a sparse matrix or an array with at least two axes, or `None` if it is not made of numbers."""
    if sparse.issparse(value):
        return value
    try:
        array = np.atleast_2d(np.asanyarray(value))
    except ValueError:
        return None
    return array if array.dtype.kind in "fiubc" else None


def _is_nonzero(value: object) -> bool:
    numbers = _numbers(value)
    return numbers is not None and bool((numbers != 0).sum())


def _is_identity(value: object) -> bool:
    matrix = _numbers(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    return bool((matrix.diagonal() == 1).all() and (matrix != 0).sum() == matrix.shape[0])
