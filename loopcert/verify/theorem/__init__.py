"""The theorem, in the order of its steps: `bounds`, `constants`, `multipliers`, and the `inequality` itself."""

from loopcert.verify.theorem.inequality import augmented_system, iqc_filter, lmi, multiplier_matrix, printed_lmi

__all__ = ["augmented_system", "iqc_filter", "lmi", "multiplier_matrix", "printed_lmi"]
