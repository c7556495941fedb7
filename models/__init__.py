"""The ARMS policy, its config and its controllers."""

from ._archive import CheckpointError
from .agent import ARMS
from .config import ARMSConfig
from .controllers import ARRIVED, GAVE_UP, MOVING, Controller, Outcome, ProportionalController
from .handover import Handover
from .learned import LearnedController
from .pid import PIDController
from .plans import Plan
from .trip import Status

__all__ = [
    "ARMS",
    "ARRIVED",
    "GAVE_UP",
    "MOVING",
    "ARMSConfig",
    "CheckpointError",
    "Controller",
    "Handover",
    "LearnedController",
    "Outcome",
    "PIDController",
    "Plan",
    "ProportionalController",
    "Status",
]
