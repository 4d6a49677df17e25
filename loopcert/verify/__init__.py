"""The theorem: bounds, constants, multipliers, the augmented system, the LMI, its engines and the region."""

from loopcert.certificates.answer import Answer, Counterexample
from loopcert.certificates.region import Region
from loopcert.verify.basin.answer import Basin
from loopcert.verify.certification import certify
from loopcert.verify.evidence import Tightness, tightness
from loopcert.verify.margins.search import Margins, margins
from loopcert.verify.requirements.proving import prove
from loopcert.verify.result import Result
from loopcert.verify.theorem import augmented_system, iqc_filter, lmi, multiplier_matrix, printed_lmi
from loopcert.verify.theorem.bounds import interval_bounds
from loopcert.verify.theorem.constants import sector_constants, slope_constants
from loopcert.verify.theorem.multipliers import ZamesFalb

__all__ = [
    "Answer",
    "Basin",
    "Counterexample",
    "Margins",
    "Region",
    "Result",
    "Tightness",
    "ZamesFalb",
    "augmented_system",
    "certify",
    "interval_bounds",
    "iqc_filter",
    "lmi",
    "margins",
    "multiplier_matrix",
    "printed_lmi",
    "prove",
    "sector_constants",
    "slope_constants",
    "tightness",
]
