"""Builds the parts of SQL statements: conditions, columns, joins and ordering."""
