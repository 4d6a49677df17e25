"""The ranks of an MPI job as the gate's process group. The root decides all, so rounding cannot divide them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Concatenate, cast

import numpy as np
from mpi4py import MPI

from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.training.distributed.messages import Channel
from loopcert.verify.engines.local.process_group import Answer, Arguments, Member, ProcessGroup
from loopcert.verify.findings import Undecided

_PIECE = 2**30
"""MPI counts in 32 bits, so a longer message goes in pieces."""


class Ranks(ProcessGroup):
    """The root is `leading` while the others `serve`. They have a communicator of their own."""

    def __init__(self, is_held: Array) -> None:
        super().__init__(is_held)
        self.world, self.channel = MPI.COMM_WORLD.Dup(), Channel()

    def ask(
        self, job: Callable[Concatenate[Member, Arguments], Answer], *given: Arguments.args, **named: Arguments.kwargs
    ) -> list[Answer]:
        """If any rank fails, the search does, once all have answered."""
        _transfer(self.world.Bcast, self.channel.pack([job.__name__, given, named]))
        outcomes = [_attempt(lambda: job(self.member, *given, **named))]
        for rank in range(1, self.world.size):
            outcomes.append(cast(_Outcome, self.channel.unpack(_transfer(partial(self.world.Recv, source=rank)))))
        for _, failure, nodes in outcomes:
            if failure is not None:
                raise Undecided(failure, tuple(nodes))
        return [cast(Answer, answer) for answer, _, _ in outcomes]

    def prepare(self, loop: AnyLoop) -> None:
        """They build the loop while the root is busy with it."""
        _transfer(self.world.Bcast, self.channel.pack([Member.prepare.__name__, [loop], {}]))

    @contextmanager
    def leading(self) -> Iterator[None]:
        """At its end the others stop serving."""
        with super().leading():
            yield
        _transfer(self.world.Bcast, self.channel.pack(None))

    def serve(self) -> None:
        """Do the root's jobs until it has no more."""
        while isinstance(order := self.channel.unpack(_transfer(self.world.Bcast)), list):
            name, given, named = order
            outcome = _attempt(lambda: getattr(self.member, name)(*given, **named))  # noqa: B023  (It runs at once.)
            if name != Member.prepare.__name__:
                _transfer(partial(self.world.Send, dest=0), self.channel.pack(outcome))


_Outcome = tuple[object, str | None, tuple[int, ...]]
"""An answer, or why there is none and the nodes to blame."""


def _attempt(work: Callable[[], object]) -> _Outcome:
    try:
        return work(), None, ()
    except Undecided as failure:
        return None, str(failure), failure.nodes
    except Exception as error:  # As in one process, a crash costs this step and no more.
        return None, f"The search failed ({type(error).__name__}: {error}).", ()


def _transfer(move: Callable[[Array], object], content: Array | None = None) -> Array:
    """Pass a message by the MPI call `move`: its length, and then its bytes. The receiving end gives no `content`."""
    length = np.array([0 if content is None else len(content)], dtype=np.int64)
    move(length)
    content = np.empty(length[0], np.uint8) if content is None else content
    for start in range(0, len(content), _PIECE):
        move(content[start : start + _PIECE])
    return content
