"""How doubt reaches the user: cautions, notes, and the statuses that a sweep watches for."""
