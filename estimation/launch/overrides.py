"""Lays a user's keys over the description of a machine or a pod, without dropping ours."""

from collections.abc import Mapping
from email import message_from_string
from email.mime.multipart import MIMEMultipart
from email.mime.text import MIMEText
from typing import Any

# Lists whose entries are merged with the entry of ours that has the same value of this key. Any other list is replaced.
KEYED_LISTS = {"BlockDeviceMappings": "DeviceName", "disks": "boot", "env": "name"}


def merged(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    return {**ours, **{key: _value(key, ours.get(key), value) for key, value in theirs.items()}}


def _value(key: str, ours: Any, theirs: Any) -> Any:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return merged(ours, theirs)
    if key == "UserData" and ours:
        return _both_scripts(ours, str(theirs))
    if not (isinstance(ours, list) and isinstance(theirs, list) and all(isinstance(each, dict) for each in theirs)):
        return theirs
    if key == "containers":  # KubeRay takes the first for Ray's, whatever its name
        return [merged(ours[0], theirs[0] if theirs else {}), *theirs[1:]]
    if (by := KEYED_LISTS.get(key)) is None:
        return theirs
    known = [each[by] for each in ours]
    kept = [merged(each, next((other for other in theirs if other.get(by) == each[by]), {})) for each in ours]
    return [*kept, *(other for other in theirs if other.get(by) not in known)]


def _both_scripts(ours: str, theirs: str) -> str:
    """cloud-init runs each part of a MIME message, and tells a plain part's kind by its first line."""
    given = message_from_string(theirs) if theirs.lower().startswith(("content-type:", "mime-version:")) else None
    message = MIMEMultipart(boundary="smm-user-data")
    message.attach(MIMEText(ours, "x-shellscript"))
    message.attach(given or MIMEText(theirs))
    return message.as_string()
