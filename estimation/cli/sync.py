from estimation.cli import options as o
from estimation.errors import InputError, RunError


def sync(directory: o.Directory, tracking: o.Tracking = None) -> None:
    """Copy a run to MLflow, or the part of it that MLflow lacks."""
    from estimation.record.addition import unfinished_addition
    from estimation.record.directory import RunDirectory
    from estimation.record.tracking import Tracker, tracking_of, tracking_uri, without_secrets

    run = RunDirectory.existing(directory)
    unfinished_addition(run)  # it refuses a damaged result, which is no fault of the store's
    before = tracking_of(run)
    uri = tracking_uri(tracking or (None if before == "off" else before))
    if uri is None:
        raise InputError("There is nowhere to copy the run to with tracking off. Give --tracking a store.")
    if why := Tracker(run, uri).finish(None):
        raise RunError(f"{without_secrets(uri)} did not take the run: {why}")
    print(f"{run} is up to date in {without_secrets(uri)}")
