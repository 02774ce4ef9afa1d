"""The language of formulations: scores, penalties and constraints."""
