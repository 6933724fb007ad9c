"""Bounds on input, well above real use, so that a wrong header or stamp cannot exhaust the host."""

MAX_CHANNELS = 1024
MAX_RATE_HZ = 20_000.0
MIN_RATE_HZ = 50.0
MIN_PULSE_RATE_HZ = 24.0  # a nominal 25 Hz, with room for a slow clock
MAX_DURATION_S = 31 * 86_400.0
MAX_GAP_S = 86_400.0
MAX_LOOKAHEAD_EPOCHS = 120
MAX_LINE_CHARS = 65_536
MAX_RECORD_BYTES = 256 << 20
MAX_TABLE_BYTES = 4 << 30
MAX_DOCUMENT_BYTES = 64 << 20
MAX_SCORING_BYTES = 16 << 20
MAX_SCORING_ROWS = 100_000  # a row a second for a day, or a row an epoch for a month
MAX_SCORING_CELLS = 1_000_000  # or values in JSON, or tags in XML
MAX_SCORING_LABELS = 10_000  # different ones
