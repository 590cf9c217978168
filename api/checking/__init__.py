"""Checking what users pass, with messages that name the cause."""
