"""The errors that reach a user. Each message is a sentence with the cause and the mend."""


class FesdError(Exception):
    """The run failed or faulted: exit status 1."""


class NotReadyError(FesdError):
    """A device or a process is still coming up; the same command may soon succeed."""


class InputError(FesdError):
    """A file, flag or command is wrong: exit status 2."""
