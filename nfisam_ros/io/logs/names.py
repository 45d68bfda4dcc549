"""The logs that need no file.

Launch files import this under the system's Python, which lacks the numerical libraries.
"""

PLAZA = {"plaza1": "Plaza1_.mat", "plaza2": "Plaza2_.mat"}
SITE = "simulated_site"
WITH_TRUTH = (SITE, *PLAZA)
