"""The errors that users are meant to read."""


class InputError(ValueError):
    """The job or its data cannot be used, and trying again would not help.

    The message names the file, what was found and what to do. Commands exit with status 2.
    """


def damaged_file(url: str, reason: str) -> InputError:
    return InputError(f"{url}: the file is cut off or damaged ({reason}). Copy it again.")


class DamagedError(InputError):
    """An object that Teravox wrote is missing, cut off or altered. A job remakes its own."""

    def __init__(self, url: str, finding: str) -> None:
        super().__init__(f"{url} {finding}. Run teravox verify on its job, then teravox run.")
        self.url = url
