"""What is raised for bad input. The outcome of a solve is a status, never an exception."""


class ModelError(ValueError):
    """The model cannot be solved as written. The message names the part and what to change."""


class OptionError(ValueError):
    """An option is unknown or out of range."""
