"""The kinds of model. A new one is a subclass of `Model`, a line here, and its written form in `find_model`."""

from estimation.model.languages import Julia, Matlab, R
from estimation.model.persistent import Persistent
from estimation.model.program import Program
from estimation.model.protocol import Model
from estimation.model.python import InstalledModule, LiveObject, PythonFile

KINDS: dict[str, type[Model]] = {
    "file": PythonFile,
    "installed": InstalledModule,
    "object": LiveObject,
    "command": Program,
    "persistent": Persistent,
    "julia": Julia,
    "r": R,
    "matlab": Matlab,
}
