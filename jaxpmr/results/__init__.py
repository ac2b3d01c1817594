"""What all results share: a status, cautions and notes, and a summary for a terminal or Jupyter."""
