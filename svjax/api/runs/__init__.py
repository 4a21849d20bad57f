"""From checked options to a posterior's draws."""
