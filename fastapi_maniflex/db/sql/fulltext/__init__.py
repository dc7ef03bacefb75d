"""Defines full-text indexes, and builds the conditions that search them.

The definitions are a stored format. Changing their text makes a migration rebuild every user's index, and
until it has run, searches must work on the old one. Format 2 adds three things to format 1: it ignores
accents, it finds text that is written without spaces, and it has a second index for prefixes.
"""
