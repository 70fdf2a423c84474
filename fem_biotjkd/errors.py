"""The errors and the warning that the package raises on purpose."""


class BiotJKDError(Exception):
    """Base of the package's own errors. The message is complete without a traceback."""


class InputError(BiotJKDError, ValueError):
    """Bad input. Each argument is one problem, on one line: what is wrong, and the fix."""

    @property
    def problems(self) -> tuple[str, ...]:
        """One line for each problem."""
        return tuple(map(str, self.args))

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(BiotJKDError, RuntimeError):
    """A run that started from valid input and failed."""


class BiotJKDWarning(UserWarning):
    """Input that is allowed, but probably not what was meant."""
