"""`calibrate` and its parts."""

from torchsa.solve.calibrate.door import calibrate

__all__ = ["calibrate"]
