"""The networks that stand for u = ln l."""
