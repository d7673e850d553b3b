"""The error by which a guard refuses a gradient."""


class WrongGradient(ValueError):
    """The gradient would be wrong. With `check=False` the estimator gives it all the same."""
