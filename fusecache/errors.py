"""The error that users are meant to read."""

import errno as codes


class FusecacheError(Exception):
    """A refusal or a failure. Its text names the cause and the way out, in a line or two.

    `errno` is what a control file or an image answers with when this error ends a request.
    """

    def __init__(self, message: str, errno: int = codes.EINVAL) -> None:
        super().__init__(message)
        self.errno = errno
