"""Online distributed training, and the gate that keeps uncertified weights from the plant."""

from loopcert.training.gate.gate import Decision, Gate
from loopcert.training.gate.monitor import Monitor
from loopcert.training.trainer.changes import Change
from loopcert.training.trainer.epochs import Run, train
from loopcert.training.trainer.settings import PAPER_SETTINGS, Settings

__all__ = ["PAPER_SETTINGS", "Change", "Decision", "Gate", "Monitor", "Run", "Settings", "train"]
