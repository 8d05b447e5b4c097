"""All that knows what earlier releases stored. Each function gives today's form of an old thing.

Format 1 is release 0.1.0, and format 2 is release 0.2.0.
"""

__all__: list[str] = []
