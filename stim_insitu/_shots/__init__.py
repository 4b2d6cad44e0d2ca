"""Shots from files and arrays, and their additive counts."""
