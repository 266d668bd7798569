"""Every limit on input, by name. All lie well above real use."""

MAX_NODES = 2_000
MAX_EDGES = 200_000
MAX_LIVE_NODES = 250
MAX_LIVE_LINKS = 8_000
MAX_Q = 100
MAX_TRIALS = 1_000_000_000
MAX_SLOTS = 1_000_000_000
MAX_STORED_RECORDS = 100_000_000
MAX_RECORDS_IN_MEMORY = 20_000_000
MAX_FAULTS = 200
MAX_ADDRESSES = 10
MAX_SWEEP_POINTS = 10_000
MAX_FIT_SENSORS = 250
MAX_FIT_CELLS = 5_000_000
MAX_NAME_CHARS = 100
MAX_SCENARIO_BYTES = 4 * 2**20
MAX_GRAPH_BYTES = 32 * 2**20
MAX_RECORDING_BYTES = 8 * 2**30
MAX_LINE_CHARS = 2**20
MAX_MESSAGE_BYTES = 2**19
MAX_MESSAGE_PARTS = 10_000
MAX_PLUGIN_NUMBER = 1e100
MAX_HEADER_LINE = 1_000
MIN_CALIBRATED_RATE = 1e-15
MAX_SIMULATED_WORK = 3e9
"""For one calibration, in numbers that NumPy handles. It takes a minute or two."""
MAX_LLR = 1e50
"""No model's LLRs are allowed to be larger, so that no sum of them can overflow."""

ENDLESS = 2**40
"""A slot or trial number that no run reaches."""
DAY_S = 86_400
