"""Links and nodes that fail or join during a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from loopcert.certificates.statements.words import node_name
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop, NonlinearPlant, Plant
from loopcert.systems.matrices import Matrix, as_array, set_fields

_Part: TypeAlias = tuple[int, ...]
"""A node as (node,), or a link as (from, to)."""


@dataclass(frozen=True)
class Change:
    """Just before `epoch`, a `node` or the `link` (from, to) does `action`: `"fail"` or `"join"`.

    A failed link carries no messages. A failed node sends and hears none, and its actuator is off. With `physical`,
    the plant loses the link's coupling or the node's subsystem too. What joins is as in the starting loop, or for a
    link of the given `weight` in S. A node that is to join later is part of that loop and fails at epoch 0.
    """

    epoch: int
    action: str
    node: int | None = None
    link: Sequence[int] | None = None
    physical: bool = False
    weight: float | None = None

    def __post_init__(self) -> None:
        if self.action not in ("fail", "join") or (self.node is None) == (self.link is None):
            raise InputError(f'A change has the action "fail" or "join", and either a node or a link; got {self}.')
        ends = as_array("A change's node or link", [self.node] if self.link is None else self.link)
        numbers = np.append(ends, as_array("A change's epoch", self.epoch))
        count = 2 if self.link is None else 3
        if numbers.shape != (count,) or (numbers % 1).any() or (numbers < 0).any():
            raise InputError(f"A change's epoch, node and link (from, to) must be whole numbers from 0; got {self}.")
        if not isinstance(self.physical, bool) or as_array("A change's weight", self.weight or 0).ndim:
            raise InputError(f"A change's physical must be true or false, and its weight one number; got {self}.")
        set_fields(self, epoch=int(self.epoch))
        if self.link is None:
            set_fields(self, node=int(ends[0]))
        else:
            set_fields(self, link=tuple(int(end) for end in ends))

    def subject(self, loop: AnyLoop) -> str:
        """The node or the link, by the plant's names for its nodes."""
        if self.link is None:
            return f"node {node_name(loop, self.node or 0)}"
        source, to = self.link
        return f"the link from node {node_name(loop, source)} to node {node_name(loop, to)}"

    def __str__(self) -> str:
        what = f"node {self.node}" if self.link is None else f"link {self.link}"
        return f"{what} {self.action}s at epoch {self.epoch}"


def network_at(loop: Loop, changes: Sequence[Change], epoch: int) -> Loop:
    """The starting loop with every change up to `epoch` applied."""
    due = sorted((change for change in changes if change.epoch <= epoch), key=lambda change: change.epoch)
    if not due:
        return loop
    S, N = sparse.lil_array(loop.grnn.S), loop.nodes
    failed: dict[_Part, bool] = {}  # Whether the failure is physical.
    for change in due:
        key = tuple(change.link) if change.link is not None else (change.node or 0,)
        if max(key) >= N:
            raise InputError(f"The change in which {change} names a node past the last, {N - 1}.")
        if change.action == "fail":
            failed[key] = change.physical
            continue
        if change.link is not None and change.weight is not None:
            source, to = key
            S[to, source] = change.weight
        elif key not in failed:
            raise InputError(f"The change in which {change} follows no failure; a new link needs its weight.")
        failed.pop(key, None)
    removed = [key for key, physical in failed.items() if physical]
    plant = _failed_plant(loop.plant, removed, unactuated=[key[0] for key in failed if len(key) == 1])
    return replace(loop, plant=plant, controller=replace(loop.grnn, S=_without(S, N, list(failed))))


def _failed_plant(plant: Plant | NonlinearPlant, removed: list[_Part], unactuated: list[int]) -> Plant | NonlinearPlant:
    if isinstance(plant, NonlinearPlant):
        links, nodes = [key for key in removed if len(key) == 2], [key[0] for key in removed if len(key) == 1]
        return plant.failed(links, unactuated, nodes)
    N = plant.nodes
    actuators = np.repeat(1.0 - np.isin(np.arange(N), unactuated), plant.inputs // N)
    return replace(
        plant, A=_without(plant.A, N, removed), B=_without(plant.B, N, removed) @ sparse.diags_array(actuators)
    )


def _without(matrix: Matrix, N: int, parts: list[_Part]) -> Matrix:
    """Zero the blocks of these links, and the block rows and columns of these nodes."""
    entries = sparse.coo_array(matrix)
    to = entries.row // (matrix.shape[0] // N)
    source = entries.col // (matrix.shape[1] // N)
    nodes = [key[0] for key in parts if len(key) == 1]
    links = [key[0] * N + key[1] for key in parts if len(key) == 2]  # One number for each (from, to).
    is_cut = np.isin(to, nodes) | np.isin(source, nodes) | np.isin(source.astype(np.int64) * N + to, links)
    data = np.where(is_cut, 0.0, entries.data)
    return sparse.csr_array((data, entries.coords), shape=matrix.shape)
