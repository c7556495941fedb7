"""The ARMS policy, its config and its controllers."""

from ._archive import CheckpointError
from .agent import ARMS
from .body import Body
from .config import ARMSConfig
from .controllers import ARRIVED, GAVE_UP, MOVING, Controller, Outcome, ProportionalController, Transition
from .handover import Handover
from .learned import LearnedController
from .pid import PIDController
from .plans import Plan
from .spaces import Spaces
from .trip import Status

__all__ = [
    "ARMS",
    "ARRIVED",
    "GAVE_UP",
    "MOVING",
    "ARMSConfig",
    "Body",
    "CheckpointError",
    "Controller",
    "Handover",
    "LearnedController",
    "Outcome",
    "PIDController",
    "Plan",
    "ProportionalController",
    "Spaces",
    "Status",
    "Transition",
]
