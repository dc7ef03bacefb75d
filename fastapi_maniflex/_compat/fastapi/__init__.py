"""The private names of FastAPI and Starlette. `probes.py` proves at start-up that they still work."""
