"""The sizes tierfed accepts; docs/limits.md lists them for users."""

MAX_COLUMNS = 1_000
MAX_LEVELS_PER_COLUMN = 2_000
MAX_TABLE_COEFFICIENTS = 20_000
MAX_NAME_LENGTH = 200

MAX_ROUNDS = 100_000
MAX_ITERATIONS = 10_000
MAX_LOCAL_STEPS = 100_000

MAX_CHILDREN = 4_096
MAX_ARRAYS = 64
MAX_HEADER_BYTES = 16 * 2**20
MAX_TEXT_LENGTH = 4_000
MAX_NOTES = 50
MAX_QUEUED_RUNS = 100
MAX_SPEC_BYTES = 2**20
DEFAULT_MAX_PARAMETERS = 25_000_000

# Safe in a path, a URL, a log line and a certificate. "/" joins an edge's name to a client's.
NODE_NAME_PATTERN = r"^\w[\w .()&+,'@=-]{0,62}$"
