"""The errors that are the input's fault and not the program's."""


class InputError(ValueError):
    """Input or settings that cannot be used. The message names the cause and what to try."""


class NoAtoms(InputError):
    """A detection found nothing above the noise, perhaps because the contrast is the other way."""


class Stopped(Exception):
    """The user stopped the work before there was any estimate to keep."""


class Caution(UserWarning):
    """The work was done, but the user should look at it. The command prints it as a warning."""
