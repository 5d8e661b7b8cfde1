"""The one error that bad input raises."""


class InputError(ValueError):
    """Input that cannot give a right answer. The message names the cause and the cure."""
