"""`loopcert certify`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import loopcert
from loopcert.cli.answer import print_answer
from loopcert.cli.arguments import (
    AsJson,
    Cover,
    Equilibrium,
    LeastShare,
    NoMargins,
    Rate,
    Report,
    parse_box,
    parse_vector,
    require_share,
    require_writable,
    shortfall,
)
from loopcert.cli.loops import LoopFlags
from loopcert.cli.printing import finish
from loopcert.cli.uncertainty import UncertaintyFlags
from loopcert.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from loopcert.certificates import Certificate
    from loopcert.systems import AnyLoop
    from loopcert.verify import Result


def certify(
    described: LoopFlags,
    uncertainty: UncertaintyFlags,
    out: Annotated[Path | None, Option(help="Write the certificate here, as .json or packed as .npz.")] = None,
    report: Report = None,
    no_margins: NoMargins = False,
    mat: Annotated[Path | None, Option(help="Write P and the region here, for MATLAB.")] = None,
    as_json: AsJson = False,
    verbose: Annotated[bool, Option("--verbose", help="Also print every figure that --json has.")] = False,
    equilibrium: Equilibrium = None,
    bound: Annotated[str | None, Option(help="A fixed half-width on the first layer's activation inputs.")] = None,
    state_box: Annotated[str | None, Option(metavar="BOX", help="An operating range: R, R1,R2,… or LOW:HIGH.")] = None,
    objective: Annotated[
        str, Option(help="volume, trace, disturbance for the largest tolerated one, or feasible for the first found.")
    ] = "volume",
    multiplier: Annotated[str, Option(help="auto, sector, zames-falb, or zames-falb:ORDER:STRUCTURE.")] = "auto",
    engine: Annotated[str, Option(help="auto, riccati, interior, sdp or network.")] = "auto",
    solver: Annotated[str | None, Option(help="For the sdp engine: clarabel, scs or mosek.")] = None,
    propagation: Annotated[str, Option(help="From --bound to later layers: auto, interval or linear.")] = "auto",
    rate: Rate = None,
    cover: Cover = None,
    within: Annotated[
        str | None, Option(metavar="BOX", help="Prove as much as possible of this box: R, R1,R2,… or LOW:HIGH.")
    ] = None,
    least_share: LeastShare = None,
    resume: Annotated[Path | None, Option(metavar="CERT", help="Improve the basin of this certificate.")] = None,
    time_limit: Annotated[
        float | None, Option(help="Seconds, after which the best so far is checked. With --within, 60 by default.")
    ] = None,
    tightness: Annotated[
        bool, Option("--tightness", help="Also search by simulation for a state that escapes.")
    ] = False,
    memory: Annotated[
        str | None, Option(metavar="BOX", help="With --within: a range for the controller's state too.")
    ] = None,
    out_reach: Annotated[
        Path | None, Option(metavar="FILE", help="With --within: write the proof of where a noisy loop ends here.")
    ] = None,
) -> None:
    """Prove a loop stable, or show that it is not."""
    require_writable([out, report, mat, out_reach], described.files)
    require_writable([report, mat, out_reach], [resume])
    require_share(least_share)
    if least_share is not None and within is None and resume is None:
        raise InputError("--least-share is a share of the box that --within gives; give one.")

    closed = uncertainty.added_to(described.read())

    box: ArrayLike | None = parse_box("--within", within)
    memory_box: ArrayLike | None = parse_box("--memory", memory)
    stored = None
    if resume is not None:
        from loopcert.certificates.storage.reading import load_convergence_certificate

        stored = load_convergence_certificate(resume)
        box, memory_box = _resumed_boxes(stored, resume, closed, box, memory_box)

    result = loopcert.certify(
        closed,
        bound=parse_box("--bound", bound),
        state_box=parse_box("--state-box", state_box),
        cover=parse_box("--cover", cover),
        equilibrium=None if equilibrium is None else parse_vector("--equilibrium", equilibrium),
        objective=objective,
        multiplier=multiplier,
        engine=engine,
        solver=solver,
        rate=rate,
        time_limit=time_limit,
        propagation=propagation,
        within=box,
        warm_start=stored,
        progress=True,
        memory=memory_box,
    )

    figures = result.summary()
    figures |= _write_certificate(result, out, mat)
    if out_reach is not None and result.reach is None:
        warnings.warn(f"{out_reach} is not written, as reach sets have proved no ultimate bound.", stacklevel=1)
    elif out_reach is not None and result.reach is not None:
        result.reach.certificate.save(out_reach)
        figures["reach"] = str(out_reach)
    if tightness and result.certified:
        evidence = loopcert.tightness(result)
        figures |= {"tightness": str(evidence), "tightness_ratio": evidence.ratio}
    if report is not None:
        saved = out.name if out is not None and result.certified else None
        loopcert.report(result, report, name=saved, margins=not no_margins)
        figures["report"] = str(report)
    is_good = result.certified
    if result.basin is not None and (sentence := shortfall(result.basin.share, least_share)):
        figures["reason"] += sentence
        is_good = False
    if as_json:
        finish(figures, as_json=True, is_good=is_good)
    print_answer(result, figures, verbose=verbose)
    raise Exit(0 if is_good else 1)


def _resumed_boxes(
    stored: "Certificate", path: Path, loop: "AnyLoop", box: "ArrayLike | None", memory: "ArrayLike | None"
) -> "tuple[ArrayLike, ArrayLike | None]":
    """The stored basin's boxes of states and of memory. Starting afresh could overwrite hours of work with less."""
    from loopcert.certificates.statements.coverage import difference
    from loopcert.files import fingerprint
    from loopcert.systems.matrices import as_box

    if stored.basin is None:
        raise InputError(f"{path} has no basin to improve; leave out --resume, and give --within.")
    if fingerprint(stored.loop) != fingerprint(loop):
        raise InputError(f"{path} is about another loop: {difference(stored.loop, loop)}.")
    states, own_memory = stored.basin.box[:, : loop.plant_states], stored.basin.box[:, loop.plant_states :]
    if box is not None and (as_box("--within", box, loop.plant_states, loop.nodes) != states).any():
        raise InputError(f"The basin of {path} is in the box {states.tolist()}; leave out --within.")
    if memory is not None and not (
        own_memory.size and (as_box("--memory", memory, len(own_memory.T), 1) == own_memory).all()
    ):
        raise InputError(f"The basin of {path} is for another start of the controller's state; leave out --memory.")
    return states, own_memory if own_memory.size else None


def _write_certificate(result: "Result", out: Path | None, mat: Path | None) -> dict[str, str]:
    """Write the files that were asked for, if there is a certificate. Returns their paths."""
    if result.certificate is None:
        if out is not None and out.exists():
            warnings.warn(f"{out} is left as it was; it is no certificate of this loop.", stacklevel=1)
        return {}
    written = {}
    if out is not None:
        result.certificate.save(out)
        written["certificate"] = str(out)
    if mat is not None:
        result.certificate.export_mat(mat)
        written["mat"] = str(mat)
        if result.certificate.pieces:
            warnings.warn(f"In {mat}, P and the bounds are those of the first piece only.", stacklevel=1)
    return written
