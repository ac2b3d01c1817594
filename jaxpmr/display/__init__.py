"""How a result shows itself, in a terminal and in Jupyter. None of it needs an extra."""
