"""All that knows what earlier releases stored. Each function gives today's form of an old thing.

Formats 1, 2 and 3 are those of releases 0.1.0, 0.2.0 and 0.3.0.
"""
