"""The one exception that loopcert raises on purpose."""


class InputError(ValueError):
    """The input cannot be used as given. The message names the cause; the command line exits with status 2."""
