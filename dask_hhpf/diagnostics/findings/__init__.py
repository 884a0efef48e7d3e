"""The checks behind the verdict, one module for each kind of evidence, and their cures."""
