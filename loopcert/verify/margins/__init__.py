"""Margins: how far the gain, a delay, a disturbance and each parameter may go."""
