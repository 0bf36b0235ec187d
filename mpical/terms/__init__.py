"""Gain types. Each gives its gain, the derivative of that, and perhaps a first guess."""
