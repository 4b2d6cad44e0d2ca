"""The tests of a fitted model against its shots."""
