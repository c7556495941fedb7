"""The controller protocol for many bodies, which is the only one that the agent calls."""

from __future__ import annotations

from torch import Tensor

from ..body.frame import Body, Frame
from ..body.rows import Rows
from ..body.signals import Move, Sight, Steps
from ..body.spaces import Spaces
from .protocol import Controller


class BatchController(Controller):
    """Steers B bodies at once. Its state is rows of tensors, which the caller keeps.

    On each tick the caller asks :meth:`judge` how the moves in hand stand, chooses new ones where they
    have ended, and calls :meth:`steer`. Both are pure: they write neither to their arguments nor to
    the module, have fixed shapes and never wait for the host, so a frozen policy can be exported.

    ``tune``, ``precision``, ``needs_body``, ``ready`` and ``reach`` are those of :class:`Controller`.
    """

    frame: Frame

    def tune(self, spaces: Spaces, body: Body) -> None:
        """Called when the body is measured, when its frame changes, and after loading."""
        self.spaces, self.body, self.frame = spaces, body, Frame(body)

    def blank(self, bodies: int) -> Rows:
        """The state of bodies that begin a trip: all zeros, on the controller's device."""
        raise NotImplementedError

    def judge(self, rows: Rows, sight: Sight) -> tuple[Rows, Tensor, Tensor]:
        """The next state, and two exclusive ``(B,)`` masks: the moves that have arrived, and those given up."""
        raise NotImplementedError

    def steer(self, rows: Rows, sight: Sight, move: Move) -> tuple[Rows, Tensor]:
        """The next state, and ``(B, actuators)`` actions, which the caller clips to the action space.

        A target may shift a little without a new move being begun, as a moving goal does.
        """
        raise NotImplementedError

    def practise(self, rows: Rows, sight: Sight) -> tuple[Rows, Tensor]:
        """Called in training, in place of ``judge`` and ``steer``, while ``ready`` is False."""
        raise NotImplementedError

    def study(self, rows: Rows, steps: Steps) -> bool:
        """Called after each training tick, with no rows before ``tune``.

        Return True once earlier failures no longer count.
        """
        return False

    def frozen(self) -> BatchController:
        """A snapshot for the frozen policy, which later learning leaves alone."""
        raise NotImplementedError
