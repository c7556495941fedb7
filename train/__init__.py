"""What joins agents to worlds."""

from .evaluation import EpisodeScore, MazeScore, evaluate
from .learning import Step, learn

__all__ = ["EpisodeScore", "MazeScore", "Step", "evaluate", "learn"]
