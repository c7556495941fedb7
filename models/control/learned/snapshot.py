"""A model of the body, copied into the form in which the look-ahead runs it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...body.vectors import Point
from .dynamics import LOCAL, WIDTH, Dynamics


class Snapshot:
    """A model's weights as NumPy arrays, with its units folded in.

    A look-ahead is hundreds of tiny operations, on which torch's overhead would be most of the cost.
    """

    def __init__(self, model: Dynamics) -> None:
        held = {name: tensor.cpu().double().numpy() for name, tensor in model.state_dict().items()}
        self.sizes = sizes = model.sizes
        self.centre, gain = held["centre"][: sizes.sensed], held["gain"]
        self.plain = not gain[sizes.state : -sizes.action].any()  # a step depends on state and action alone
        self.frequencies = math.tau * held["cells.frequencies"] * gain[: sizes.state]
        # A sigmoid is (1 + tanh(v / 2)) / 2. Its two halvings go into the weights before and after it.
        halves, spread = np.repeat([[1.0], [0.5]], WIDTH, 0), held["spread"][:, None] / 2
        first = halves * held["first"] * gain[sizes.state :]
        self.seen, rest = first[:, : sizes.seen], first[:, sizes.seen :] @ held["centre"][sizes.sensed :]
        self.bias = halves[:, 0] * held["first_bias"][0] - rest
        self.last, self.aspects = spread * held["last"], held["aspects"]
        self.place = LOCAL * spread[..., None] * held["place"].reshape(sizes.sensed, len(self.aspects), -1)
        self.first, self.carry = _single(first), _single(held["carry"][:, sizes.state :])
        self.second = _single(halves * held["second"] / 2)
        self.second_bias = _single(halves * held["second_bias"].T)

    def near(self, sensed: Point) -> Callable[[np.ndarray], np.ndarray]:
        """The model for the next few steps, over which it holds the place fixed.

        It takes a cause in each column, without the state and with the observation measured from ``sensed``.
        """
        offsets = sensed - self.centre
        angles = self.frequencies @ offsets[: self.sizes.state]
        last = _single(
            self.last + self.place @ np.concatenate([np.cos(angles), np.sin(angles)]) @ self.aspects
        )
        bias = _single(self.bias + self.seen @ offsets[self.sizes.state :])[:, None]

        def predict(causes: np.ndarray) -> np.ndarray:
            hidden = _twice_glu(self.first @ causes + bias)
            hidden += _twice_glu(self.second @ hidden + self.second_bias)
            return last @ hidden + self.carry @ causes

        return predict


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32)


def _twice_glu(inputs: np.ndarray) -> np.ndarray:
    return inputs[:WIDTH] * (1 + np.tanh(inputs[WIDTH:]))
