"""The search for one trajectory that breaks a requirement. Only the checker's rules make a witness of it."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from loopcert.certificates.cells import MOST_STEPS
from loopcert.certificates.checker.requirements.rules import WITNESS_RULES, Case
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.checker.running import first_broken
from loopcert.certificates.requirements import Coordinates, RequirementsCertificate, Witness
from loopcert.systems.matrices import Array
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.coordinates import plain_coordinates
from loopcert.verify.requirements.recurrence import with_recurrent_box
from loopcert.verify.requirements.survey import Survey, Trials, slopes

_ROUNDS = 6
"""Of the descent. A linear loop needs one, and few others gain from more."""
_STEP_LENGTHS = 2.0 ** -np.arange(12)
"""Each round tries these fractions of the way to the start and the disturbances that the slopes call worst."""
_MOST_SLOPES = 200_000
"""Steps times entries of (s, p), which are evaluated in one batch."""
_PLAINLY = 1e-9
"""A break by less than this fraction of the largest slack may be rounding."""
_UNITS = (1.0, 1e-3)
"""Of a witness's frame, as fractions of the states' size. Rounding is bounded in proportion to the largest slope over
the frame, so a loop with very steep parts needs the smaller."""
_LEAST_OVERRUN = 20
"""A counterexample goes on after its first break for this many steps, or as many as came before, to worsen it."""


@dataclass(frozen=True, eq=False)
class _Path:
    """A start over s, and `inputs` with one row of p for each step."""

    start: Array
    inputs: Array


class Falsifier:
    """Looks for a witness against the requirement of this `index`, starting from the trials of a survey."""

    def __init__(self, survey: Survey, index: int, budget: Budget) -> None:
        self.survey, self.driven, self.index, self.budget = survey, survey.driven, index, budget
        self.slack = survey.slack
        self.first, self.last = self.slack.first[index], self.slack.last[index]
        self.needs_one_time = self.slack.needs_one_time[index]
        self.steps = int(min(self.last, survey.steps))
        self.least = float(survey.least_slacks[index])
        """The least slack that simulation has found in the window."""

    def witness(self, *, descends: bool) -> Witness | None:
        """From the worst trial, or if it `descends` from a worse trajectory near that."""
        is_shown = self.first <= self.survey.steps and (self.last <= self.survey.steps or not self.needs_one_time)
        if not is_shown or not (self.least < 0 or descends):
            return None
        slacks, first_breaks = self.survey.slacks[:, self.index], self.survey.first_breaks[:, self.index]
        # Rounding has had least time to grow along the trial that breaks it first.
        for trial in dict.fromkeys([slacks.argmin(), np.lexsort([slacks, first_breaks])[0]]):
            if (witness := self._finite(self._path(int(trial)))) is not None:
                return witness
        return None

    def _path(self, trial: int) -> _Path:
        trials = self.survey.trials
        return _Path(trials.starts[trial], np.array([trials.inputs(time)[trial] for time in range(self.steps + 1)]))

    def _traced(self, paths: list[_Path]) -> tuple[Array, Array]:
        """The states, and the slack at each time with NaN outside the window. Both have the axes (time, path, …)."""
        inputs = np.array([path.inputs for path in paths])
        states, slacks = [], []
        simulation = self.driven.run(np.array([path.start for path in paths]), lambda time: inputs[:, time])
        for time, s, values in islice(simulation, self.steps + 1):
            now = self.slack.at_once(np.array([values, values]))[:, self.index]
            states.append(s)
            slacks.append(now if time >= self.first else np.full(len(s), np.nan))
        return np.array(states), np.array(slacks)

    def _deciding(self, slacks: Array) -> tuple[Array, Array]:
        """For each path, the time that decides its slack over the window, and that slack."""
        if self.needs_one_time:
            times = np.nan_to_num(slacks, nan=-np.inf).argmax(axis=0)
        else:
            times = np.nan_to_num(slacks, nan=np.inf).argmin(axis=0)
        return times, np.nan_to_num(slacks[times, np.arange(slacks.shape[1])], nan=np.inf)

    def _finite(self, path: _Path) -> Witness | None:
        states, slacks = (part[:, 0] for part in self._traced([path]))
        for _ in range(_ROUNDS):
            (time,), (least,) = self._deciding(slacks[:, None])
            if self._first_break(slacks) is not None or self.budget.is_spent():
                break
            # Disturbances have had longest to act at the last step, so that is tried beside the deciding one.
            aims = [self._worst_at(path, states, end) for end in {int(time), self.steps}]
            paths = [_between(path, aim, length) for aim in aims for length in _STEP_LENGTHS]
            all_states, all_slacks = self._traced(paths)
            _, each = self._deciding(all_slacks)
            if not each.min() < least:
                break
            best = int(each.argmin())
            path, states, slacks = paths[best], all_states[:, best], all_slacks[:, best]
            self.least = min(self.least, float(each.min()))
        if (steps := self._first_break(slacks)) is None:
            return None
        for unit in _UNITS:
            scales = unit * np.maximum(self.survey.scales, self.survey.size)
            witness = self._checked(self._witness(path, steps, plain_coordinates(self.driven, scales, 0)))
            if witness is not None:
                return witness
        return None

    def _first_break(self, slacks: Array) -> int | None:
        """The steps that show a break: up to the worst time soon after the first."""
        is_broken = slacks < -_PLAINLY * min(np.nan_to_num(abs(slacks), posinf=0).max(), 1.0)
        if self.needs_one_time:
            return self.steps if is_broken[int(self.first) :].all() else None
        if not is_broken.any():
            return None
        first = int(is_broken.argmax())
        return first + int(np.nanargmin(slacks[first : first + max(first, _LEAST_OVERRUN)]))

    def _worst_at(self, path: _Path, states: Array, end: int) -> _Path:
        """The start and the inputs that lower the slack at this time most, by the adjoint equation."""
        driven, n, constants = self.driven, self.driven.states, len(self.driven.constants)
        begin = max(0, end + 1 - _MOST_SLOPES // (n + path.inputs.shape[1]))
        states, inputs = states[begin : end + 1], path.inputs[begin : end + 1]
        of_next, of_values = slopes(driven, states, inputs, self.survey.scales)
        _, _, values = next(driven.run(states[-1:], lambda _: inputs[-1:]))
        asked = driven.requirements
        column = self.slack.starts[self.index] + int(
            values[0, asked.columns.margins][asked.places(self.index)].argmin()
        )
        if asked.between_samples and end < asked.binding_steps[1, self.index]:
            column = asked.columns.deciding.start + self.index
        gradients = np.zeros((len(path.inputs), n + path.inputs.shape[1]))
        gradients[end] = of_values[-1, :, column] * (-1 if self.slack.is_flipped[self.index] else 1)
        for time in range(end - 1, begin - 1, -1):
            gradients[time] = of_next[time - begin] @ gradients[time + 1, :n]
        gradients[:, n : n + constants] = gradients[:, n : n + constants].sum(axis=0)
        start = _against(gradients[0, :n], driven.start[:, :n], path.start)
        return _Path(start, _against(gradients[:, n:], driven.ranges, path.inputs))

    def lasting_witness(self) -> Witness | None:
        """For a window past all simulation: a trial with constant inputs that ends where the conditions fail."""
        survey, index, trials = self.survey, self.index, self.survey.trials
        fails = survey.is_bounded & (trials.first == trials.second).all(axis=1) & (survey.late_most[:, index] < 0)
        if self.needs_one_time:
            fails &= survey.slacks[:, index] < 0
        if self.last <= survey.steps or not survey.has_settled or not fails.any():
            return None
        trial = np.flatnonzero(fails)[survey.late_most[fails, index].argmin()]
        one = Trials(*(getattr(trials, name)[[trial]] for name in vars(trials)))
        own = Survey(self.driven, one, np.inf, self.budget.is_spent)
        held, opposite = np.tile(one.inputs(0), (2, 1)), Slack(self.driven.requirements, negated=True)
        setting = with_recurrent_box(own, held, opposite, np.array([index]), self.budget)
        if setting is None:
            return None
        steps = min(own.steps + setting.patience, MOST_STEPS)
        witness = self._witness(_Path(one.starts[0], one.inputs(0)), steps, setting.coordinates)
        return self._checked(replace(witness, recurrent=setting.recurrent))

    def _witness(self, path: _Path, steps: int, coordinates: Coordinates) -> Witness:
        driven, constants = self.driven, len(self.driven.constants)
        start = np.clip(path.start[: driven.requirements.start.shape[1]], *driven.requirements.start)
        inputs = np.clip(path.inputs[: steps + 1], *driven.ranges)
        return Witness(
            self.index, driven.delay, start, inputs[0, :constants], inputs[:, constants:], steps, coordinates
        )

    def _checked(self, witness: Witness) -> Witness | None:
        certificate = RequirementsCertificate(self.driven.loop, self.driven.requirements, witnesses=(witness,))
        return witness if first_broken(WITNESS_RULES, "", Case(certificate, witness)) is None else None


def _against(gradient: Array, box: Array, present: Array) -> Array:
    return np.where(gradient > 0, box[0], np.where(gradient < 0, box[1], present))


def _between(path: _Path, aim: _Path, length: float) -> _Path:
    return _Path(path.start + length * (aim.start - path.start), path.inputs + length * (aim.inputs - path.inputs))
