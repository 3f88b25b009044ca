"""The rule for a plant that is learned online by a network: a backup policy, and a learned action value of it.

It is no engine that ``RiskFilter`` chooses, since only the plant's own episodes can calibrate it.
"""

from .rule import restore

__all__ = ["NAME", "restore"]
NAME = "action value"
