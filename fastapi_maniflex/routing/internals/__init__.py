"""The FastAPI, Starlette and pydantic names that are not public, kept together for upgrades."""
