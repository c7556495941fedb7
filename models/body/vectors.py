"""Arithmetic on single points, which costs far less on lists than on tensors."""

from __future__ import annotations

import math
from operator import mul
from random import Random

Point = list[float]
Matrix = list[list[float]]


def minus(a: Point, b: Point) -> Point:
    return [x - y for x, y in zip(a, b, strict=True)]


def along(start: Point, direction: Point, amount: float) -> Point:
    """``start + amount * direction``."""
    return [x + amount * y for x, y in zip(start, direction, strict=True)]


def dot(a: Point, b: Point) -> float:
    return sum(map(mul, a, b))


def times(matrix: Matrix, vector: Point) -> Point:
    return [sum(map(mul, row, vector)) for row in matrix]


def unit(vector: Point) -> Point:
    """The vector's direction; zero stays zero."""
    length = math.hypot(*vector) or 1.0
    return [x / length for x in vector]


def random_point(centre: Point, radius: float, rng: Random) -> Point:
    """A uniform draw from a ball."""
    distance = radius * rng.random() ** (1 / len(centre))
    return along(centre, random_direction(len(centre), rng), distance)


def random_direction(dim: int, rng: Random) -> Point:
    return unit([rng.normalvariate() for _ in range(dim)])
