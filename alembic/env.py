from examples.bookstore.app import mfx
from fastapi_maniflex.migrations import run_migrations

run_migrations(mfx)
