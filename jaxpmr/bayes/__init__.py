"""The posterior over supports, rank and coefficient. ``model.py`` states what is sampled."""
