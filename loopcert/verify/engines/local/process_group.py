"""The processes that divide a local proof's nodes among them. One leads: it decides all, and gives the others jobs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from loopcert.certificates import Certificate, Check, check
from loopcert.certificates.checker import by_nodes
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.verify.engines.local.node_barrier import NodeBarrier

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Member(NodeBarrier):
    """One process, with a mark on each node that it holds. Its methods are the jobs."""

    def prepare(self, loop: AnyLoop) -> None:
        """Do ahead what all jobs on this loop need."""
        loop.lure()

    def check(self, certificate: Certificate) -> by_nodes.Report:
        """The checker's report on the held nodes."""
        return by_nodes.report(certificate, self.is_held)


class ProcessGroup:
    """One process that holds every node. `training.distributed.ranks.Ranks` spreads them over several."""

    def __init__(self, is_held: Array) -> None:
        self.member = Member(is_held)

    def ask(
        self, job: Callable[Concatenate[Member, Arguments], Answer], *given: Arguments.args, **named: Arguments.kwargs
    ) -> list[Answer]:
        """Each member's answer."""
        return [job(self.member, *given, **named)]

    def prepare(self, loop: AnyLoop) -> None:
        """Let the others get ready for jobs on this loop, and do not wait for them."""

    @contextmanager
    def leading(self) -> Iterator[None]:
        """A scope in which this process group does the work on local proofs."""
        token = _at_work.set(self)
        try:
            yield
        finally:
            _at_work.reset(token)


_at_work: ContextVar[ProcessGroup | None] = ContextVar("process group", default=None)


def group_at_work(loop: AnyLoop) -> ProcessGroup | None:
    """The process group that the caller leads, if it can take this loop."""
    group = _at_work.get()
    return group if group is not None and len(group.member.is_held) == loop.nodes and not loop.is_uncertain else None


def connected_group(loop: AnyLoop) -> ProcessGroup:
    """That process group, or else this process alone, ready to search on the loop."""
    group = group_at_work(loop) or ProcessGroup(np.ones(loop.nodes, dtype=bool))
    group.ask(Member.connect, loop)
    return group


def check_together(certificate: Certificate) -> Check:
    """The checker's verdict, from the group's reports if there is a process group and the proof is local."""
    group = group_at_work(certificate.loop)
    if group is None or not by_nodes.can_be_divided(certificate):
        return check(certificate)
    return by_nodes.verdict(certificate, group.ask(Member.check, certificate))
