"""The solver: standardising, two searches, and implicit derivatives."""
