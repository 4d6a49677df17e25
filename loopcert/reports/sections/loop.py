"""The parts of a report on one loop: what is proved or what goes wrong, and the comparison by simulation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker import center_error
from loopcert.certificates.statements import answers
from loopcert.certificates.statements.rounding import outward
from loopcert.reports import wording
from loopcert.reports.document import Page, Section
from loopcert.reports.members import about_member, nominal_rest, simulated_member
from loopcert.reports.plots import graphs, regions, responses
from loopcert.reports.sections.basin import add_basin
from loopcert.reports.sections.margins import add_searched_margins
from loopcert.systems import AnyLoop, Loop, NonlinearPlant
from loopcert.systems.matrices import Array, block_diagonal
from loopcert.training import Settings
from loopcert.training.trainer.gradients import cost_blocks
from loopcert.training.trainer.samples import by_node
from loopcert.verify import Region, Result, tightness
from loopcert.verify.equilibria.newton import with_resting_memory

_LARGE_STATES = 2000
"""Past this, simulation takes most of a report's time, so it has fewer samples and steps."""
_MOST_EXTENDED_STATES = 200
"""Only a plant this small is quick enough to simulate again for longer."""
_SETTLED = 0.05
"""A response that ends below this share of its start has been shown for long enough."""
_FALLING = 0.8
"""One that ends above this share of its value half-way has reached the noise or diverges; more steps show no more."""
_ALIKE = 0.02
"""Values that differ by less than this share of the whole would be drawn as one line."""


def add_claims(
    page: Page, certificate: Certificate, settings: Settings | None, *, margins: bool, has_outlines: bool = False
) -> None:
    """Add what a certificate proves, and if asked its loop's `margins`. The checker must have passed it.

    A run's page, which has `settings`, leaves out the neurons, and the region if it `has_outlines` of it already.
    """
    page.proved = certificate
    page.answers += answers.answers(certificate, center_error(certificate))
    page.provenance += answers.proof(certificate)
    if certificate.basin is not None:
        add_basin(page, certificate)
    # The region's simulations would count a state that comes to rest a whole turn away as one that does not converge.
    has_angles = certificate.basin is not None and len(certificate.basin.angles) > 0
    if not certificate.is_global and not has_angles:
        section = Section("The network") if has_outlines else _region(certificate)
        if certificate.loop.nodes > 1:
            section.draw("The network, coloured by each node's margin.", partial(graphs.plot_graph, certificate))
        if section.figures:
            page.show(section)
    if margins and not certificate.loop.is_continuous:
        add_searched_margins(page, certificate)
    if settings is None and certificate.sector.size:
        page.sections.append(_neurons(certificate))
    rest = certificate.equilibrium[: certificate.loop.lure().states]
    _add_comparison(page, certificate.loop, rest, certificate, settings)


def add_diagnosis(page: Page, result: Result, settings: Settings | None) -> None:
    """Add where a loop without a certificate goes wrong."""
    page.answers += wording.diagnosis(result) + wording.equilibria(result)
    section = Section("Where it goes wrong")
    if result.mode is not None:
        section.draw("A small step along the unstable mode.", partial(regions.plot_mode, result))
    if result.loop.nodes > 1 and (result.mode is not None or result.nodes):
        section.draw("The network, coloured by where the trouble is.", partial(graphs.plot_graph, result))
    if section.figures:
        page.show(section)
    _add_comparison(page, result.loop, _rest(result), None, settings)


def _rest(result: Result) -> Array | None:
    """The s that a verdict without a certificate is about."""
    if result.mode is not None:
        return result.mode.equilibrium
    if result.equilibrium is None:
        return None
    with np.errstate(all="ignore"):
        return with_resting_memory(result.loop.lure(), result.equilibrium[None])[0]


def _region(certificate: Certificate) -> Section:
    if certificate.basin is not None and certificate.basin.share:
        section = Section("The ellipsoid alone", "The rate and the disturbance are proved from this ellipsoid only.")
    else:
        section = Section("The region", str(tightness(simulated_member(certificate))))
    caption = "The certified region in blue, and simulated trajectories, each from its dot."
    if certificate.loop.plant_states > 2:
        caption += " All other states start at the equilibrium, and paths are projected."
    section.text += about_member(certificate)
    section.draw(caption, partial(regions.plot_region, certificate))
    return section


def _neurons(certificate: Certificate) -> Section:
    text = "The proof replaces each activation by the gains that it can have on its box."
    if certificate.loop.is_uncertain:
        text += " Uncertain gains and errors count as neurons here."
    if certificate.sampling is not None:
        text += " The last neurons, two for each state, bound how far the flow is from its linearisation over a period."
    if certificate.pieces:
        text += f" These figures are of the first of {len(certificate.pieces)} pieces, and hold for its plants only."
    section = Section("Bounds and sectors", text)
    is_boxed = np.isfinite(certificate.bounds).all(axis=0)
    if not certificate.is_global and is_boxed.all() and _are_alike(certificate.bounds):
        section.text += f" Every neuron's box on h − h* lies in {_hull(certificate.bounds)}."
    elif not certificate.is_global and is_boxed.any():
        where = "On a path" if certificate.loop.sampled is None else "At the samples of a path"
        noise = " by more than the noise in it" if certificate.residual else ""
        caption = f"{where} from the ellipsoid, no activation input leaves its box{noise}."
        section.draw(caption, partial(regions.plot_bounds, certificate))
    if _are_alike(certificate.sector) and _are_alike(certificate.slope):
        sector, slope = _hull(certificate.sector), _hull(certificate.slope)
        section.text += f" Every neuron's sector lies in {sector}, and its slope in {slope}."
        return section
    caption = "Bounds on the chords in each box: through the equilibrium (sector), and between any two points (slope)."
    section.draw(caption, partial(regions.plot_sectors, certificate))
    return section


def _are_alike(intervals: Array) -> bool:
    return bool(np.ptp(intervals, axis=1).max() <= _ALIKE * np.ptp(intervals))


def _hull(intervals: Array) -> str:
    return outward(intervals.min(), intervals.max(), 3)


def _add_comparison(
    page: Page, loop: AnyLoop, rest: Array | None, certificate: Certificate | None, settings: Settings | None
) -> None:
    """Its figures lead a page that has no other picture, and a run's cost is its first answer."""
    subject = "the nominal loop, with no uncertainty and no delay, in " if loop.is_uncertain else ""
    loop, rest = nominal_rest(loop, rest)
    if loop.plant_states <= _LARGE_STATES:
        samples, steps = 100, 60
    else:
        samples, steps = 8, 40
    simulate, given = _experiment(loop, rest, certificate, settings, samples)
    comparison = simulate(steps)
    if loop.plant_states <= _MOST_EXTENDED_STATES and _is_slow(comparison.x["this controller"]):
        steps *= 5
        comparison = simulate(steps)

    lqr = comparison.cost.get("centralised LQR")
    note = "LQR sees every state and has no input limit." if lqr else "Centralised LQR is not available for this loop."
    if loop.is_continuous:
        note = f"In every figure, a step is {loop.step_time:.3g} units of time."
    section = Section("Beside LQR and no control" if isinstance(loop, Loop) and not loop.is_continuous else "Response")
    section.text = f"Simulation, not proof: {subject}{samples} samples over {steps} steps, with {given}. {note}"
    for signal, curves, name in ("x", comparison.x, "states"), ("u", comparison.u, "inputs"):
        if any(_moves(curve) for curve in curves.values()):
            section.draw(f"The {name}, in simulation.", partial(responses.plot_response, comparison, signal=signal))
    if not page.pictures:
        page.pictures, section.figures = section.figures, []
    if lqr and settings is not None:
        ratio = comparison.cost["this controller"] / lqr
        answer = f"In simulation with the run's noise, Q and R, its cost is {ratio:.4g} times centralised LQR's."
        page.answers.insert(0, ("How near to LQR?", f"{answer} See “{section.title}”."))
    for name, cost in comparison.cost.items():
        shown = f"{cost:.4g}"
        if lqr and cost != lqr:
            shown += f" ({cost / lqr:.4g} times LQR's)"
        section.rows.append((f"Cost, {name}", shown))
    page.sections.append(section)


def _moves(curve: Array) -> bool:
    """Whether it is more than a flat line on a logarithmic axis."""
    shown = curve[np.isfinite(curve) & (curve > 0)]
    return len(shown) > 1 and np.ptp(shown) > _ALIKE * shown.max()


def _experiment(
    loop: AnyLoop, rest: Array | None, certificate: Certificate | None, settings: Settings | None, samples: int
) -> tuple[Callable[[int], responses.Comparison], str]:
    """The comparison as a function of the number of steps, and its conditions in words."""
    normal = np.random.default_rng(0).standard_normal((samples, loop.plant_states))
    if settings is not None and isinstance(loop, Loop):
        mean = by_node("initial_mean", settings.initial_mean, loop).ravel()
        std = by_node("initial_std", settings.initial_std, loop).ravel()
        noise = by_node("noise", settings.noise, loop).ravel()
        Q, R, _ = map(block_diagonal, cost_blocks(loop, settings))
        about = rest if isinstance(loop.plant, NonlinearPlant) else None  # LQR needs a point to linearise at.
        simulate = partial(responses.compare, loop, mean + std * normal, Q=Q, R=R, noise=noise, about=about)
        given = "the run's initial states, noise, Q and R"
        return simulate, given if about is None else f"{given}. LQR and all costs are about the equilibrium"
    if rest is None:
        simulate = partial(responses.compare, loop, 0.1 * normal)
        return simulate, "initial states of standard deviation 0.1, and Q = R = I"
    center, memory = np.split(rest, [loop.plant_states])
    if certificate is not None and not (certificate.loop.is_uncertain and certificate.needs_memory):
        memory = certificate.memory[: len(memory)]
    if certificate is None or certificate.is_global:
        x0, given = center + 0.1 * normal, "initial states of standard deviation 0.1, and Q = R = I"
    else:
        x0, given = Region.of(certificate).boundary(samples), "initial states on the region's boundary, and Q = R = I"
        if certificate.follows_equilibrium:
            x0 = x0 - certificate.center + center
    if rest.any() or loop.lure().evaluate(rest)[1].any():
        given += ". States and inputs count from the equilibrium, and “no control” holds the input at its value there"
    return partial(responses.compare, loop, x0, memory=memory, about=rest), given


def _is_slow(sizes: Array) -> bool:
    """Whether a response is still on its way down at the end."""
    start, middle, end = sizes[0], sizes[len(sizes) // 2], sizes[-1]
    return _SETTLED * start < end < _FALLING * middle
