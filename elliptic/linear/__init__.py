"""Linear elliptic control."""
