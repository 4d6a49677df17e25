"""What a pickle holds, from the names in it. Its opcodes are only listed: nothing is imported, built or run."""

import io
import pickletools
import re
import warnings
from itertools import islice

from loopcert.files import conversions
from loopcert.files.conversions import Conversion

_MOST_OPCODES = 20_000
"""Enough to reach the first class of any model."""
_FEWEST_OPCODES = 20
"""Plain text may pass for a few opcodes of the old protocols, which have no mark, but not for this many."""
_OWNERS = ("actor", "policy", "model", "net")
_ENTRIES = (*(f"{owner}_state_dict" for owner in _OWNERS), "state_dict", *_OWNERS)
"""The keys under which checkpoints commonly keep the network."""
_LEGACY_TORCH = b"\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"
"""The number that `torch.save` pickled first, before it wrote zip archives."""
_LEGACY_HEADERS = 3
"""That number, a version and a description of the machine come before the content."""
_SB3_CLASSES = {
    b"sb3_contrib.common.recurrent": "sb3_contrib import RecurrentPPO",
    b"sb3_contrib.tqc": "sb3_contrib import TQC",
    b"stable_baselines3.sac": "stable_baselines3 import SAC",
    b"stable_baselines3.td3": "stable_baselines3 import TD3",
    b"stable_baselines3.dqn": "stable_baselines3 import DQN",
    b'"clip_range"': "stable_baselines3 import PPO",
    b"cg_max_steps": "sb3_contrib import TRPO",
    b"": "stable_baselines3 import A2C",
}
"""The first of these texts in an archive's `data` tells the class that loads it. TD3 loads DDPG too."""


def is_pickle(head: bytes) -> bool:
    """Whether a file starts as a pickle of any protocol."""
    if re.match(rb"\x80[\x02-\x05]", head):
        return True
    names = [name for name, _ in _opcodes(io.BytesIO(head))]
    is_memoised = "PUT" in names or "BINPUT" in names
    return is_memoised and (names[-1] == "STOP" or len(names) >= _FEWEST_OPCODES)


def conversion_of(head: bytes, *, by_torch: bool = False) -> tuple[Conversion, str]:
    """The conversion for a pickle, and the index that takes the network out of a checkpoint."""
    stream = io.BytesIO(head)
    if head[2:].startswith(_LEGACY_TORCH):
        by_torch = True
        for _ in range(_LEGACY_HEADERS):
            _opcodes(stream)
    if by_torch or b"torch._utils" in head or b"torch.nn" in head:
        entry = _entry(stream)
        if b"_forward_hooks" in head:  # Every module has them.
            return conversions.TORCH_MODULE if by_torch else conversions.PICKLED_MODULE, entry
        return conversions.STATE_DICT if by_torch else conversions.PICKLED_STATE_DICT, entry
    if b"sklearn." in head:
        return conversions.SKLEARN, ""
    if b"keras.src" in head:
        return conversions.PICKLED_KERAS, ""
    return conversions.JOBLIB if b"joblib." in head else conversions.PICKLE, ""


def sb3_import(data: bytes) -> str:
    """The import of the class that loads a stable-baselines3 archive with this `data`."""
    return next(f"from {line} as Algorithm" for mark, line in _SB3_CLASSES.items() if mark in data)


def _entry(stream: io.BytesIO) -> str:
    opcodes = [(name, value) for name, value in _opcodes(stream) if name not in ("PROTO", "FRAME")]
    if not opcodes or opcodes[0][0] != "EMPTY_DICT":
        return ""
    texts = {value for _, value in opcodes if isinstance(value, str)}
    return next((f"[{key!r}]" for key in _ENTRIES if key in texts), "")


def _opcodes(stream: io.BytesIO) -> list[tuple[str, object]]:
    """Those of the next pickle, as far as they can be listed."""
    found: list[tuple[str, object]] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of odd escapes, in a file that is no pickle.
        try:
            for opcode, value, _ in islice(pickletools.genops(stream), _MOST_OPCODES):
                found.append((opcode.name, value))
        except (ValueError, OverflowError):
            pass
    return found
