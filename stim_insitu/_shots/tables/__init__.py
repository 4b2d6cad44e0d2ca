"""Shots as NumPy, pandas and spreadsheets hold and save them."""
