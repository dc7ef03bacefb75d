"""Reads and writes CSV and XLSX, independently of models and routes."""
