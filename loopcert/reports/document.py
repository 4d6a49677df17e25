"""What a report holds, and how that becomes HTML."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

from loopcert import __version__
from loopcert.certificates import Certificate
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.files import fingerprint
from loopcert.reports import wording
from loopcert.systems import AnyLoop

HALF_WIDTH = (4.8, 3.4)
"""In inches, for two figures side by side."""


def figure(caption: str, plot: Callable[..., object], inches: tuple[float, float] = HALF_WIDTH) -> tuple[str, str]:
    """The caption, and the plot as an image, in which no text of the user's can be markup."""
    import matplotlib
    from matplotlib.figure import Figure

    drawing = Figure(figsize=inches, layout="constrained")
    buffer = io.BytesIO()
    with matplotlib.rc_context({"font.size": 9, "svg.hashsalt": "loopcert"}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plot(ax=drawing.subplots())
        drawing.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return caption, base64.b64encode(buffer.getvalue()).decode()


@dataclass
class Section:
    """A heading with its text, its figures as (caption, SVG in base64), and named rows.

    A `table` with a head comes before the figures, and `notes` beside them.
    """

    title: str
    text: str = ""
    figures: list[tuple[str, str]] = field(default_factory=list)
    rows: wording.Rows = field(default_factory=list)
    table: wording.Table = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def draw(self, caption: str, plot: Callable[..., object]) -> None:
        """Add a figure."""
        self.figures.append(figure(caption, plot))


@dataclass
class Page:
    """A whole report. `command` checks it again, and `proved` is a certificate that the checker has just passed.

    A `table` with a head opens it. The `pictures` come before the answers, with the `story` under them.
    """

    verdict: str
    headline: str
    lead: str
    loop: AnyLoop | None
    command: str
    answers: wording.Rows = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    provenance: wording.Rows = field(default_factory=list)
    proved: Certificate | None = None
    pictures: list[tuple[str, str]] = field(default_factory=list)
    story: str = ""
    table: wording.Table = field(default_factory=list)

    def show(self, section: Section) -> None:
        """Lead with a section's figures and text if nothing leads yet, and else add it."""
        if self.pictures:
            self.sections.append(section)
        else:
            self.pictures, self.story = section.figures, f"{self.story} {section.text}".strip()


def render(page: Page) -> str:
    """The page as HTML, with its loop's description, assumptions and fingerprint, and the versions in use."""
    from jinja2 import Environment, PackageLoader

    provenance = list(page.provenance)
    subject = ""
    assumed: Sequence[str] = ()
    if page.loop is not None:
        provenance.append(("Loop SHA-256 (numbers and activations)", fingerprint(page.loop)))
        subject = wording.describe(page.loop)
        assumed = assumptions(page.loop, page.proved)
    provenance.append(("Checked and reported with", _versions()))
    templates = Environment(loader=PackageLoader("loopcert.reports"), autoescape=True, trim_blocks=True)
    template = templates.get_template("report.html")
    return template.render(page=page, subject=subject, assumptions=assumed, provenance=provenance)


def _versions() -> str:
    python, numpy, scipy = platform.python_version(), version("numpy"), version("scipy")
    return f"loopcert {__version__}, Python {python}, NumPy {numpy}, SciPy {scipy}"
