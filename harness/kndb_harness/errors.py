"""Errors whose message is meant for the user as it stands."""


class HarnessError(Exception):
    """The job cannot be done; the message says why and what to do."""


class InputError(HarnessError):
    """A file, option or target that the user gave is wrong."""


class SetupError(HarnessError):
    """This machine cannot build the extension or run the server."""


class ServerError(HarnessError):
    """A server that was running stopped answering."""
