"""Runs the smoke app once for each private name, as if the package that owns it had renamed it.

Renaming the name in the library's source has the same effect, and needs no copy of the package. The
arguments are the names, and each outcome is printed as a line of JSON. This must not import the library,
which each forked process does anew.
"""

import gc
import importlib
import json
import os
import re
import sys
import tempfile
import traceback
from contextlib import ExitStack
from importlib.machinery import SourceFileLoader

_PRELOADED = "fastapi.testclient", "pytest", "sqlalchemy.dialects.postgresql", "sqlmodel.ext.asyncio.session"


def rename_on_import(name):
    get_code = SourceFileLoader.get_code

    def get_renamed_code(loader, module):
        source = loader.get_source(module) if module.startswith("fastapi_maniflex._compat") else ""
        # Before any trailing underscores, so that Python does not mangle a name such as `__this__`.
        new_name = re.sub(r"(_*)$", r"_gone\1", name, count=1)
        renamed, count = re.subn(rf"\b{re.escape(name)}\b", new_name, source)
        return compile(renamed, loader.path, "exec") if count else get_code(loader, module)

    SourceFileLoader.get_code = get_renamed_code


def outcome():
    """Return how far the app got: `works`, `refused` at start-up or `broken`, with the reason."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        try:
            check = importlib.import_module("tests.compat.smoke_app").start(folder, stack)
        except Exception as error:
            if type(error).__name__ == "ConfigurationError":
                return "refused", str(error)
            return "broken", traceback.format_exc()
        try:
            check()
        except BaseException:
            return "broken", traceback.format_exc()
    return "works", ""


def main(names):
    for module in _PRELOADED:
        importlib.import_module(module)
    gc.disable()
    for name in names:
        if os.fork() == 0:
            rename_on_import(name)
            print(json.dumps([name, *outcome()]), flush=True)
            os._exit(0)
        os.wait()


if __name__ == "__main__":
    main(sys.argv[1:])
