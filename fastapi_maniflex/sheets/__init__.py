"""Reads and writes CSV and XLSX. Knows no model and no HTTP."""
