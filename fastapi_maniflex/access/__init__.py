"""Decides who may do what with a model, and with which of its rows and fields."""
