"""Every use of another package's private names, and every difference between its versions.

The rest of the library uses public APIs only, and has no version branches. The modules here detect features
rather than compare version numbers. Each private name is one of three kinds, and its comment says why no
public API will do:

- One that is only there for speed falls back to the public path when it is missing.
- One that requests rely on is proved to work by a `startup_check`, so that start-up stops if it does not.
- One that only a command or the pytest plugin needs raises when it is missing.

Nothing here may use `getattr` with a default to let a guard pass.
"""
