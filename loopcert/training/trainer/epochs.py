"""`train`: the paper's Algorithm 1, with the gate between each update and the plant."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.systems import GRNN, Loop, NonlinearPlant
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, as_box, as_vector
from loopcert.threads import blas_threads
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.changes import network_at
from loopcert.training.trainer.directory import JsonObject, RunDirectory
from loopcert.training.trainer.learner import NODE_DATA, Backoff, Learner
from loopcert.training.trainer.rows import to_rows
from loopcert.training.trainer.settings import Settings
from loopcert.training.trainer.supervisor import Supervisor, finite_or_none
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.engines.memory import memory_allowed
from loopcert.verify.robust.parts import require_within_limits

if TYPE_CHECKING:
    from loopcert.training.tensorflow.autodiff import Cost


@dataclass(frozen=True, eq=False)
class Run:
    """The last weights, their certificate if they have one, and each epoch's record as in `epochs.jsonl`."""

    loop: Loop
    certificate: Certificate | None
    epochs: list[JsonObject]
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
    cost: "Cost | None" = None,
    on_epoch: Callable[[JsonObject], None] | None = None,
    **changed: object,
) -> Run:
    """Train a GRNN online, with the gate on every update. Further keywords replace fields of `settings`.

    out: the run directory. With `resume`, go on with the run that it holds.
    cost: a TensorFlow function cost(x, u) → (batch, nodes), for x and u of shape (batch, nodes, ·), for Q and R.
    on_epoch: called with each epoch's record.

    An uncertain loop is simulated as its nominal one, and each epoch's certificate covers all of its uncertainty.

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
    loop = _with_link_weights(loop, settings)
    weights = loop.grnn.node_weights
    if settings.shared:
        weights = tuple(_shared(theta) for theta in weights)
    loop = loop.with_weights(weights)
    communicator = communicator_for(loop)
    with communicator.abort_all_on_failure(), np.errstate(all="ignore"), blas_threads(), ExitStack() as stack:
        learner = Learner(network_at(loop, settings.changes, 0), settings, communicator, cost)
        directory = None
        if out is not None and communicator.is_root:
            directory = RunDirectory(out)
            stack.callback(directory.close)
            directory.begin(identity, resume=resume)
        trainer = _Trainer(loop, learner, Supervisor(settings, directory), is_stored=out is not None)
        done = trainer.begin()
        for epoch in range(done + 1, settings.epochs + 1):
            trainer.advance(epoch)
            if on_epoch is not None and communicator.is_root:
                on_epoch(trainer.records[-1])
        return trainer.finish() if communicator.is_root else Run(loop, None, [])


def _with_link_weights(loop: Loop, settings: Settings) -> Loop:
    """The loop with a Θ3 for each link that the run will ever have, if it is to have link weights."""
    if not settings.link_weights and loop.grnn.links is None:
        return loop
    spare = [change.link for change in settings.changes if change.link is not None and change.weight is not None]
    return replace(loop, controller=loop.grnn.with_link_weights(spare))


def _shared(theta: Array) -> Array:
    """The mean of the nodes' weights; if they are equal already, those weights without the mean's rounding."""
    if (theta == theta[0]).all():
        return theta[0]
    return theta.mean(axis=0)


def _require_trainable(loop: Loop, settings: Settings, cost: "Cost | None") -> None:
    if not isinstance(loop, Loop) or not isinstance(loop.controller, GRNN):
        raise InputError("The trainer takes a loop of kind grnn; put a Gate around your own training of other kinds.")
    asked = {
        Feature.LIVE: settings.gate == "live",
        Feature.MPI: _is_mpi_job(),
        Feature.COST: cost is not None,
        Feature.PRINTED_GRADIENT: settings.gradient != "exact",
        Feature.SHARED: settings.shared,
        Feature.LINK_WEIGHTS: settings.link_weights or loop.grnn.links is not None,
    }
    require_compatible(asked | {Feature.GATE: True}, loop)
    if loop.is_uncertain:
        require_within_limits(loop)
    if settings.cover is not None:
        as_box("cover", settings.cover, loop.plant_states, loop.nodes)
    if settings.equilibrium is not None:
        as_vector("equilibrium", settings.equilibrium, loop.plant_states)
    loop = _with_link_weights(loop, settings)
    last_change = max((change.epoch for change in settings.changes), default=0)
    network_at(loop, settings.changes, last_change)  # Refuses a bad change now, and not in the middle of the run.
    grnn = loop.grnn
    n, m, p = grnn.sizes
    samples = settings.batch + settings.test_samples
    floats = 3 * n + m + p + int(np.dot(grnn.taps, (p, n, p)))  # For each node: the noise, and the backward pass's.
    on_links = 0 if grnn.links is None else n * len(grnn.links)
    needed = 8.0 * (settings.horizon + 2) * samples * (loop.nodes * floats + on_links)
    if isinstance(loop.plant, NonlinearPlant):  # The signals of one step of the plant, and their gradients.
        needed += 2 * 8.0 * samples * sum(loop.plant.circuit().sizes)
    if needed > memory_allowed() and not _is_mpi_job():
        raise InputError(f"An epoch would need about {needed / 1e9:,.0f} GB of memory; lower batch or horizon.")


def communicator_for(loop: Loop) -> Communicator:
    """This process alone, or all ranks of the job."""
    if not _is_mpi_job():
        return Communicator(loop.nodes)
    try:
        from loopcert.training.distributed.mpi import MpiCommunicator
    except ImportError as error:
        raise InputError(f"Training on several ranks needs the mpi extra ({error}).") from None
    links = loop.plant.adjacency() + block_pattern(loop.grnn.S, loop.nodes)
    return MpiCommunicator(sparse.csr_array(links + links.T))


class _Trainer:
    """Every process runs these methods in step. Only the root's supervisor is ever asked."""

    def __init__(self, loop: Loop, learner: Learner, supervisor: Supervisor, *, is_stored: bool) -> None:
        self.loop, self.learner, self.supervisor, self.is_stored = loop, learner, supervisor, is_stored
        self.settings, self.communicator = learner.settings, learner.communicator
        self.is_root = learner.communicator.is_root
        self.directory = supervisor.directory
        self.records: list[JsonObject] = []

    def begin(self) -> int:
        """Restore the checkpoint, or certify the start. Returns the number of epochs already done."""
        checkpoint = None if self.directory is None else self.directory.restore()
        arrays, notes = checkpoint or ({}, {})
        progress = np.full(4, -1.0)  # An epoch of -1 tells the other ranks that there is no checkpoint.
        if notes:
            progress = np.array([notes["record"]["epoch"], *astuple(Backoff(**notes["pace"]))], dtype=float)
        epoch, trust, caution, updates = self.communicator.broadcast(progress)
        if epoch < 0:
            self._start()
            return 0
        self.learner.backoff = Backoff(float(trust), float(caution), int(updates))
        self._restore_node_data(arrays)
        self.learner.connect(network_at(self.loop, self.settings.changes, int(epoch)))
        if self.directory is not None:
            self.supervisor.resume(notes)
            self.records = list(self.directory.earlier)
        return int(epoch)

    def advance(self, epoch: int) -> None:
        """One epoch: change the network if that is due, propose weights, ask the gate, adopt its answer, and record."""
        communicator, learner = self.communicator, self.learner
        state = self._live_state()
        change = self._change_network(epoch, state)
        learning_rate = learner.learning_rate(epoch)
        proposal, rollout, diverged = learner.propose(epoch, keep_first=self._is_plant_live())
        proposal = learner.rows.communicator.gather(proposal)
        path = self._as_states(communicator.gather(rollout.first_sample))

        decision: JsonObject = {}
        answer = np.empty(proposal.size + 2)  # One message: the weights, the step, and whether it is informative.
        if judged := communicator.at_root(lambda: self._ask_gate(epoch, proposal, path)):
            decision, is_informative = judged
            answer = np.append(to_rows(self.supervisor.loop.grnn), [decision["step"], is_informative])
        answer = communicator.broadcast(answer)
        weights = answer[:-2].reshape(proposal.shape)[learner.rows.held]
        own_test_losses = learner.adopt(weights, step=answer[-2], is_informative=answer[-1] > 0)

        train_losses = communicator.gather(rollout.losses)
        test_losses = communicator.gather(own_test_losses)
        record = {
            "epoch": epoch,
            "train_loss": finite_or_none(train_losses.mean()),
            "test_loss": finite_or_none(test_losses.mean()),
            **decision,
            "change": change,
            "learning_rate": learning_rate,
            "diverged_samples": diverged,
            "node_train_loss": [finite_or_none(loss) for loss in train_losses.tolist()],
            "node_test_loss": [finite_or_none(loss) for loss in test_losses.tolist()],
        }
        self._commit(record)
        self.records.append(record)

    def finish(self) -> Run:
        """Write the final loop."""
        loop, certificate = self.supervisor.loop, self.supervisor.gate.certificate
        if self.directory is None:
            return Run(loop, certificate, self.records)
        self.directory.finish(loop, certificate, in_force=certificate is not None or self.settings.gate == "off")
        return Run(loop, certificate, self.records, self.directory.folder)

    def _start(self) -> None:
        state = self._live_state()
        loop, changes = self.loop, self.settings.changes
        record = self.communicator.at_root(lambda: self.supervisor.start(network_at(loop, changes, 0), state))
        self._commit(record or {})

    def _restore_node_data(self, arrays: dict[str, Array]) -> None:
        """Hand each process its nodes' rows of the root's checkpoint."""
        for name in NODE_DATA:
            communicator = self.learner.communicator_of(name)
            shape = (communicator.node_count, *getattr(self.learner, name).shape[1:])
            found = np.shape(arrays.get(name, 0))
            if self.is_root and found != shape:
                raise InputError(f"The checkpoint's {name} must have shape {shape}, got {found}.")
            whole = communicator.broadcast(arrays[name] if self.is_root else np.empty(shape))
            setattr(self.learner, name, whole[communicator.nodes])

    def _change_network(self, epoch: int, state: Array) -> JsonObject | None:
        """Apply the failures and joins of this epoch. If there are any, the root gets their record."""
        events = [str(change) for change in self.settings.changes if change.epoch == epoch]
        if not events:
            return None
        network = network_at(self.loop, self.settings.changes, epoch)
        self.learner.connect(network)
        return self.communicator.at_root(lambda: self.supervisor.change(epoch, network, state) | {"events": events})

    def _is_plant_live(self) -> bool:
        """Whether the first sample is under the live guarantee, and so may not be started afresh."""
        is_live = self.is_root and self.supervisor.is_plant_live
        return bool(self.communicator.broadcast(np.array([is_live]))[0])

    def _ask_gate(self, epoch: int, proposal: Array, path: Array) -> tuple[JsonObject, bool]:
        """At the root: the record of the gate's decision, and whether the learner should learn from it."""
        supervisor, state = self.supervisor, path[-1:]
        is_live, was_in_force = self.settings.gate == "live", supervisor.gate.certificate is not None
        has_left = None if is_live else supervisor.has_left(path)
        decision = supervisor.judge(epoch, proposal, state)
        if is_live and was_in_force:
            has_left = supervisor.gate.decision.left_region
        decision["left_region"] = has_left
        # An update that is refused because noise has carried the live state away, or because a change of the network
        # is not paid off yet, says nothing of the learning rate.
        is_bad_luck = is_live and decision["step"] < 1 and (bool(has_left) or supervisor.gate.history.reserve < 0)
        return decision, bool(np.isfinite(proposal).all()) and not is_bad_luck

    def _live_state(self) -> Array:
        own = np.concatenate([self.learner.x[:, None, :, 0], self.learner.z[:, None, :, 0]], axis=2)
        return self._as_states(self.communicator.gather(own))

    def _as_states(self, path: Array) -> Array:
        """From (nodes, steps, x and z) to one row of s a step."""
        parts = np.split(path.swapaxes(0, 1), [self.learner.x.shape[1]], axis=2)
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def _commit(self, record: JsonObject) -> None:
        if not self.is_stored:
            return
        learner = self.learner
        arrays = {name: learner.communicator_of(name).gather(getattr(learner, name)) for name in NODE_DATA}
        if self.directory is not None:
            notes = self.supervisor.notes() | {"record": record, "pace": asdict(self.learner.backoff)}
            self.directory.commit(arrays, notes)
