"""Learn a filter while the plant runs, and keep the plant safe from its first step."""

from ._wrappers import LearningWrapper, VectorLearningWrapper

__all__ = ["LearningWrapper", "VectorLearningWrapper"]
