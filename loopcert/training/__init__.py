"""Online distributed training, and the gate that keeps uncertified weights from the plant."""

from loopcert.training.changes import Change
from loopcert.training.gate import Decision, Gate
from loopcert.training.monitor import Monitor
from loopcert.training.settings import PAPER_SETTINGS, Settings
from loopcert.training.trainer import Run, train

__all__ = ["PAPER_SETTINGS", "Change", "Decision", "Gate", "Monitor", "Run", "Settings", "train"]
