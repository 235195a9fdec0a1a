"""Stands for a later version of a library: renaming.py LIBRARY NAME,NAME MODULE WORD...

It runs the module with those names changed throughout the library's sources. So the library works, and we do not find
them. Other processes get the library as it is.
"""

import re
import runpy
import sys
from importlib.machinery import PathFinder, SourceFileLoader


def rename(library, names):
    pattern = re.compile(rb"\b(%s)\b" % "|".join(names).encode())

    class Loader(SourceFileLoader):
        def get_code(self, name):
            source, changes = pattern.subn(rb"\1_later", self.get_data(self.path))
            return compile(source, self.path, "exec") if changes else super().get_code(name)

    class Finder:
        @staticmethod
        def find_spec(name, path=None, target=None):
            spec = PathFinder.find_spec(name, path) if name.partition(".")[0] == library else None
            if spec is not None and isinstance(spec.loader, SourceFileLoader):
                spec.loader = Loader(name, spec.origin)
            return spec

    sys.meta_path.insert(0, Finder)


if __name__ == "__main__":
    library, names, *sys.argv = sys.argv[1:]
    rename(library, names.split(","))
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
