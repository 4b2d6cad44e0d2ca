"""Folding a circuit: its repeating steps, its short form, and its long outputs."""
