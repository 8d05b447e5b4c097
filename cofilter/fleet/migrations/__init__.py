"""What earlier releases stored of a fleet. Each function gives today's form of an old thing.

Formats 1 to 4 are those of releases 0.1.0 to 0.4.0.
"""
