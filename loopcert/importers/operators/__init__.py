"""The one table of operators: what each means, whichever framework wrote it.

A reader only maps its framework's names and attributes onto this table. An operator takes signals and constants alike.
"""

from collections.abc import Callable
from typing import Any

from loopcert.importers.operators.cells import CELLS
from loopcert.importers.operators.elementwise import ELEMENTWISE
from loopcert.importers.operators.reductions import ALONG_AXES, REDUCTIONS

OPERATORS: dict[str, Callable[..., Any]] = {**ELEMENTWISE, **REDUCTIONS, **ALONG_AXES, **CELLS}
