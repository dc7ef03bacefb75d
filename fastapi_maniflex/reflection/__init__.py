"""Turns an existing database into classes and an app, for `maniflex serve` and `maniflex reflect`."""
