"""Our warning category."""


class AccuracyWarning(UserWarning):
    """A number may be further from the truth than its error bar says."""
