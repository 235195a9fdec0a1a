"""How large an input may be. Past a limit, input is refused before it is loaded.

Memory and disk may end a run well short of them. `workflows/room.py` warns of that.
"""

MB = 2**20

MAX_PARAMETERS = 1_000
MAX_MOMENTS = 100_000
MAX_SWEEP_CELLS = 10_000
MAX_CURVE_POINTS = 1_000  # of one counterfactual
MAX_DATA_FILES = 10_000  # in one folder that is listed under `data:`

MAX_SPEC_BYTES = 4 * MB
MAX_SPEC_DEPTH = 32
MAX_SPEC_NODES = 500_000  # with every alias written out

MAX_CONSTRAINT_LENGTH = 20_000  # characters
MAX_CONSTRAINT_DEPTH = 32  # parentheses inside parentheses

MAX_TABLE_BYTES = 64 * MB
MAX_TABLE_ROWS = 1_048_576  # these two are Excel's own
MAX_TABLE_COLUMNS = 16_384
MAX_TITLE_ROWS = 50  # rows with text above the header

MAX_MATRIX_MOMENTS = 5_000
MAX_MATRIX_BYTES = 640 * MB  # that many rows and columns at full precision

MAX_WORKBOOK_BYTES = 256 * MB  # unpacked
MAX_WORKBOOK_PART_BYTES = 16 * MB  # what is held in memory whole: a row, the styles, the shared texts
MAX_WORKBOOK_CELLS = 30_000_000  # counting the empty ones to the left of a filled one
