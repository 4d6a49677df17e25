"""`train`: the paper's Algorithm 1, with the gate between each update and the plant."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.systems import GRNN, Loop
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, as_box
from loopcert.threads import blas_threads
from loopcert.training import optimisers
from loopcert.training.changes import network_at
from loopcert.training.communication import Communicator
from loopcert.training.directory import RunDirectory
from loopcert.training.gradients import pack
from loopcert.training.learner import NODE_DATA, Backoff, Learner
from loopcert.training.settings import Settings
from loopcert.training.supervisor import Supervisor, finite_or_none
from loopcert.verify.engines.sdp import memory_allowed


@dataclass(frozen=True, eq=False)
class Run:
    """The last weights, their certificate if they have one, and each epoch's record as in `epochs.jsonl`."""

    loop: Loop
    certificate: Certificate | None
    epochs: list[dict[str, Any]]
    folder: Path | None = None


def _is_mpi_job() -> bool:
    """Whether a launcher such as `mpiexec` started this process among others."""
    return any(int(os.environ.get(size, "1")) > 1 for size in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))


def train(
    loop: Loop,
    settings: Settings | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    cost: Callable[..., Any] | None = None,
    on_epoch: Callable[[dict[str, Any]], None] | None = None,
    **changed: Any,
) -> Run:
    """Train a GRNN online, with the gate on every update. Further keywords replace fields of `settings`.

    out: the run directory. With `resume`, go on with the run that it holds.
    cost: a TensorFlow function cost(x, u) → (batch, nodes), for x and u of shape (batch, nodes, ·), for Q and R.
    on_epoch: called with each epoch's record.

    Under `mpiexec` the nodes are divided among the ranks, and only rank 0's result holds the run.
    """
    settings = Settings.of((settings or Settings()).plain() | changed)
    _require_trainable(loop, settings, cost)
    if resume and out is None:
        raise InputError("resume needs the run directory, out.")
    identity = {
        "start": fingerprint(loop),
        "cost": "quadratic" if cost is None else "custom",
        "settings": settings.plain(),
    }
    weights = loop.grnn.node_weights
    if settings.shared:
        weights = tuple(theta[0] if (theta == theta[0]).all() else theta.mean(axis=0) for theta in weights)
    loop = loop.with_weights(weights)
    communicator = communicator_for(loop)
    with communicator.abort_all_on_failure(), np.errstate(all="ignore"), blas_threads(), ExitStack() as stack:
        learner, directory = Learner(network_at(loop, settings.changes, 0), settings, communicator, cost), None
        if out is not None and communicator.is_root:
            directory = RunDirectory(out)
            stack.callback(directory.close)
            directory.begin(identity, resume=resume)
        trainer = _Trainer(loop, learner, Supervisor(settings, directory), is_stored=out is not None)
        for epoch in range(trainer.begin() + 1, settings.epochs + 1):
            trainer.advance(epoch)
            if on_epoch is not None and communicator.is_root:
                on_epoch(trainer.records[-1])
        return trainer.finish() if communicator.is_root else Run(loop, None, [])


def _require_trainable(loop: Loop, settings: Settings, cost: Any) -> None:
    if not isinstance(loop, Loop) or not isinstance(loop.controller, GRNN):
        raise InputError("The trainer takes a loop of kind grnn; put a Gate around your own training of other kinds.")
    if cost is not None and (_is_mpi_job() or settings.gradient != "exact"):
        raise InputError("A TensorFlow cost trains in one process, with exact gradients.")
    if settings.gate == "live" and not loop.lure().rests_at_origin:
        raise InputError('A loop with an offset has an equilibrium that moves with its weights; use gate="epoch".')
    if settings.cover is not None:
        as_box("cover", settings.cover, loop.plant_states, loop.nodes)
    network_at(loop, settings.changes, max((change.epoch for change in settings.changes), default=0))
    (n, m, p), samples = loop.controller.sizes, settings.batch + settings.test_samples
    needed = 8.0 * (settings.horizon + 2) * samples * loop.nodes * (4 * n + m + 3 * p)
    if needed > memory_allowed() and not _is_mpi_job():
        raise InputError(f"An epoch would need about {needed / 1e9:,.0f} GB of memory; lower batch or horizon.")


def communicator_for(loop: Loop) -> Communicator:
    """This process alone, or all ranks of the job."""
    if not _is_mpi_job():
        return Communicator(loop.nodes)
    try:
        from loopcert.training.mpi import MpiCommunicator
    except ImportError as error:
        raise InputError(f"Training on several ranks needs the mpi extra ({error}).") from None
    links = loop.plant.adjacency() + block_pattern(loop.grnn.S, loop.nodes)
    return MpiCommunicator(sparse.csr_array(links + links.T))


class _Trainer:
    """Every process runs these methods in step. Only the root's supervisor is ever asked."""

    def __init__(self, loop: Loop, learner: Learner, supervisor: Supervisor, *, is_stored: bool) -> None:
        self.loop, self.learner, self.supervisor, self.is_stored = loop, learner, supervisor, is_stored
        self.settings, self.communicator, self.directory = learner.settings, learner.communicator, supervisor.directory
        self.records: list[dict[str, Any]] = []

    def begin(self) -> int:
        """Restore the checkpoint, or certify the start. Returns the number of epochs already done."""
        communicator, learner = self.communicator, self.learner
        arrays, notes = (self.directory and self.directory.restore()) or ({}, {})
        known = [notes["record"]["epoch"], *astuple(Backoff(**notes["pace"]))] if notes else [-1] * 4
        epoch, trust, caution, updates = communicator.broadcast(np.array(known, dtype=float))
        if epoch < 0:
            state, network = self._live_state(), network_at(self.loop, self.settings.changes, 0)
            self._commit(self.supervisor.start(network, state) if communicator.is_root else {})
            return 0
        learner.backoff = Backoff(float(trust), float(caution), int(updates))
        for name in NODE_DATA:
            shape = (communicator.node_count, *getattr(learner, name).shape[1:])
            if communicator.is_root and np.shape(arrays.get(name, 0)) != shape:
                raise InputError(
                    f"The checkpoint's {name} must have shape {shape}, got {np.shape(arrays.get(name, 0))}."
                )
            setattr(
                learner,
                name,
                communicator.broadcast(arrays[name] if communicator.is_root else np.empty(shape))[communicator.nodes],
            )
        learner.connect(network_at(self.loop, self.settings.changes, int(epoch)))
        if self.directory is not None:
            self.supervisor.resume(notes)
            self.records = [json.loads(line) for line in self.directory.lines]
        return int(epoch)

    def advance(self, epoch: int) -> None:
        """One epoch."""
        communicator, learner, supervisor, change = self.communicator, self.learner, self.supervisor, None
        state = self._live_state()
        if due := [str(one) for one in self.settings.changes if one.epoch == epoch]:
            network = network_at(self.loop, self.settings.changes, epoch)
            learner.connect(network)
            change = supervisor.change(epoch, network, state) | {"events": due} if communicator.is_root else None
        is_live = communicator.is_root and self.settings.gate == "live" and supervisor.has_left(state) is False
        rate = learner.backoff.trust * optimisers.learning_rate(self.settings, epoch)
        proposal, rollout, diverged = learner.propose(
            epoch, keep_first=bool(communicator.broadcast(np.array([is_live]))[0])
        )
        proposal, path, record = (
            communicator.gather(proposal),
            self._as_states(communicator.gather(rollout.first_sample)),
            {},
        )
        allowed = np.empty(proposal.size + 2)
        if communicator.is_root:
            has_left = supervisor.has_left(path)
            is_outside = self.settings.gate == "live" and supervisor.has_left(path[-1:])
            record = supervisor.judge(epoch, proposal, path[-1:]) | {"left_region": has_left, "change": change}
            # An update refused because noise carried the live state away says nothing of the learner's pace.
            is_informative = np.isfinite(proposal).all() and not (is_outside and supervisor.gate.decision.step < 1)
            allowed = np.append(pack(supervisor.loop.controller.node_weights), [record["step"], is_informative])
        allowed = communicator.broadcast(allowed)
        weights = allowed[:-2].reshape(proposal.shape)[communicator.nodes]
        losses = {
            "train_loss": rollout.losses,
            "test_loss": learner.adopt(weights, allowed[-2], is_informative=allowed[-1] > 0),
        }
        losses = {name: communicator.gather(mine) for name, mine in losses.items()}
        record = {"epoch": epoch} | {name: finite_or_none(by_node.mean()) for name, by_node in losses.items()} | record
        record |= {"learning_rate": rate, "diverged_samples": diverged}
        record |= {
            f"node_{name}": [finite_or_none(loss) for loss in by_node.tolist()] for name, by_node in losses.items()
        }
        self._commit(record)
        self.records.append(record)

    def finish(self) -> Run:
        """Write the final loop."""
        loop, certificate = self.supervisor.loop, self.supervisor.gate.certificate
        if self.directory is not None:
            self.directory.finish(loop, in_force=certificate is not None or self.settings.gate == "off")
        return Run(loop, certificate, self.records, None if self.directory is None else self.directory.folder)

    def _live_state(self) -> Array:
        own = np.concatenate([self.learner.x[:, None, :, 0], self.learner.z[:, None, :, 0]], axis=2)
        return self._as_states(self.communicator.gather(own))

    def _as_states(self, path: Array) -> Array:
        """From (nodes, steps, x and z) to one row of s a step."""
        parts = np.split(path.swapaxes(0, 1), [self.learner.x.shape[1]], axis=2)
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def _commit(self, record: dict[str, Any]) -> None:
        arrays = {name: self.communicator.gather(getattr(self.learner, name)) for name in NODE_DATA if self.is_stored}
        if self.directory is not None:
            self.directory.commit(
                arrays, self.supervisor.notes() | {"record": record, "pace": asdict(self.learner.backoff)}
            )
