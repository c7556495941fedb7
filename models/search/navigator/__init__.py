"""The frozen agent of a body that goes from vertex to vertex."""

from .navigator import Navigator

__all__ = ["Navigator"]
