"""Limits on input. Each is far above what a real trajectory file needs."""

LINE_BYTES = 1 << 20
COLUMNS = 1000
TITLE_LINES = 200
ARCHIVE_DEPTH = 5
ARCHIVE_MEMBERS = 10_000
# Trajectory text packs about 4 to 10 times.
EXPANSION, EXPANSION_ALLOWANCE = 100, 256 << 20


def expanded_bytes(packed_bytes: int) -> int:
    return EXPANSION_ALLOWANCE + EXPANSION * packed_bytes


# A receiver's file is read whole. Ten hours of NMEA at 10 Hz take about a fifth of this.
MOST_RECEIVER_BYTES = 1 << 30
