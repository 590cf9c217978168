"""The chain of a system of several factors, on the one driver, and the pilot that sets its rate of jumps."""
