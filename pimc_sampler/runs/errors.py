"""How a run can be refused or cut short."""


class CheckpointError(ValueError):
    """A folder cannot serve as this run's checkpoint. Nothing in it was changed."""


def damaged(path: object, fault: object) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint file {str(path)!r} is damaged ({fault}). Restore it from a copy, or give "
        "checkpoint= a new folder."
    )
