"""The contender that `CONTENDER` names, with the one fast path that `WITHOUT` names turned off."""

import importlib
import os

from fastapi_maniflex import fast_paths

if name := os.environ["WITHOUT"]:
    assert hasattr(fast_paths, name), name
    setattr(fast_paths, name, lambda *arguments, **options: False)

# Some fast paths are chosen while the app is built, so it is imported last.
app = importlib.import_module(f"benchmarks.contenders.{os.environ['CONTENDER']}").app
